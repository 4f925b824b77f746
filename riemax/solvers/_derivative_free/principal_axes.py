"""Newton's step from values alone, in a valley too narrow for differences along the coordinates.

There the walls' rounding hides the floor. So the differences are taken again along the principal
axes that they found, with short steps across the valley and long ones along it. The idea is that
of Brent, Algorithms for Minimization without Derivatives (1973), chapter 7.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core import tree
from riemax._jax.compilation import precise
from riemax._linalg.small_spectra import small_eigh
from riemax.solvers._coordinates import FEW_UNKNOWNS, Basis, coordinate_basis
from riemax.solvers._costs.differences import odd_and_even
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN
from riemax.solvers._state import State
from riemax.solvers._tangent import TangentSpace
from riemax.solvers._termination.model import NewtonStep

_MOST_SWEEPS = 8  # Each resolves eps^(1/4) of the curvature, and below eps^2 x itself cannot.


class _Sweep(NamedTuple):
    steps: Array  # The rows of the basis for the next differences.
    newton: NewtonStep
    unresolved: Array  # Whether rounding, or too long a step, may still hide a curvature.
    sweeps: Array


@precise
def newton_step_by_values(problem: Problem, state: State, noise: Array) -> tuple[NewtonStep, Array]:
    """The step, and the values taken. For many unknowns that would be too many: the step is 0."""
    space, eps = TangentSpace(problem.manifold, state.x), tree.eps(state.x)
    if tree.real_size(state.x) > FEW_UNKNOWNS:
        return NewtonStep.none(space), jnp.int32(0)
    axes, extent = coordinate_basis(space), space.extent()
    noise = noise.astype(axes.rows.dtype)
    lengths = jax.vmap(lambda row: space.safe_norm(axes.unflatten(row)))

    def sweep(old: _Sweep) -> _Sweep:
        basis = Basis(space, old.steps)
        slopes, matrix = _differences(problem, state.value, basis)
        finite = jnp.isfinite(matrix).all()
        curvatures, vectors = small_eigh(jnp.where(finite, matrix, 0))
        curvatures = jnp.maximum(abs(curvatures), noise)
        principal, slopes = basis.transformed(vectors), slopes @ vectors
        newton = NewtonStep(
            principal.vector(-slopes / curvatures), slopes @ (slopes / curvatures) / 2
        )

        # Each next step changes the cost by so much that its difference has some digits.
        stretch = jnp.sqrt(noise / curvatures) / eps**0.25
        stretch = jnp.minimum(stretch, extent / lengths(principal.rows))
        # Rounding grows with the slope, away from the floor.
        error = jnp.sqrt(noise) * jnp.sqrt(curvatures.max())
        too_long = ~finite | (curvatures.max() > noise / eps)  # They changed the whole cost.
        return _Sweep(
            steps=jnp.where(finite, stretch[:, None] * principal.rows, eps**0.5 * old.steps),
            newton=tree.where(finite, newton, old.newton),
            unresolved=too_long | (curvatures.min() < MARGIN * error),
            sweeps=old.sweeps + 1,
        )

    steps = eps**0.25 * tree.divide(extent, lengths(axes.rows))[:, None] * axes.rows
    none = jnp.zeros_like(noise, "int32")
    first = _Sweep(steps, NewtonStep.none(space), none == 0, none)
    last = lax.while_loop(lambda s: s.unresolved & (s.sweeps < _MOST_SWEEPS), sweep, first)
    return last.newton, last.sweeps * 2 * len(steps) * len(_shifts(len(steps)))


def _differences(problem: Problem, value: Array, basis: Basis) -> tuple[Array, Array]:
    """The gradient and the Hessian in the basis, with its vectors as the steps."""
    cost = lambda row: problem.cost(basis.space.retract(basis.unflatten(row)))

    def to_midpoints(shift: Array) -> Array:
        midpoints = (basis.rows + jnp.roll(basis.rows, -shift, axis=0)) / 2
        return jnp.stack(jax.vmap(lambda row: odd_and_even(cost, value, row))(midpoints))

    n, dtype = len(basis.rows), basis.rows.dtype
    shifts, i = _shifts(n), np.arange(n)
    j = (i + shifts[:, None]) % n
    # The midpoint of i and j rises by (H_ii + 2 H_ij + H_jj) / 4.
    slopes, rises = lax.map(to_midpoints, shifts).swapaxes(0, 1).astype(dtype)
    diagonal = rises[0]
    entries = 2 * rises - (diagonal[i] + diagonal[j]) / 2
    hessian = jnp.zeros((n, n), dtype).at[i, j].set(entries).at[j, i].set(entries)
    return slopes[0], hessian


def _shifts(n: int) -> np.ndarray:
    """Any two of n places on a ring are one of these apart."""
    return np.arange(n // 2 + 1, dtype="int32")
