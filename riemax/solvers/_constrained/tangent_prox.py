"""The proximal gradient step within a tangent space.

    v = the tangent minimiser of <g, v> + |v|^2 / 2t + h(x + v)

With a multiplier m for the condition that v be tangent, `x + v = prox(x - t (g + m))`. The
semismooth Newton method finds the m that leaves v no normal part. Chen, Ma, So and Zhang, Proximal
gradient method for nonsmooth optimization over the Stiefel manifold (2020), section 4.2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.penalties._base import Penalty
from riemax.solvers._linear_solvers import AmbientSpace, solve_definite
from riemax.solvers._rounding import ULPS
from riemax.solvers._tangent import TangentSpace

_MOST_TRIALS = 40
_FORCING = 1e-2  # The share of an error that an inexact solve may leave.


class ProximalStep(NamedTuple):
    end: Tree  # x + v, as the proximal map gave it.
    subgradient: Tree  # Of the penalty there.


class _Trial(NamedTuple):
    multiplier: Tree
    end: Tree
    normal: Tree  # The part of v.


class _Newton(NamedTuple):
    here: _Trial
    step: Tree  # Of the multiplier, to try next.
    is_new: Array  # Whether `here` needs a step of its own.
    trials: Array


def proximal_step(
    manifold: Manifold, penalty: Penalty, x: Tree, gradient: Tree, t: Array, guess: Tree
) -> ProximalStep:
    """`gradient` is the Euclidean one, and `guess` a subgradient of the penalty near x."""
    prox = lambda z: tree.cast_like(penalty.prox(z, t), x)
    argument = lambda multiplier: tree.axpy(-t, tree.add(gradient, multiplier), x)
    step_of = lambda z, end: ProximalStep(end, tree.scale(1 / t, tree.sub(z, end)))
    codimension = tree.real_size(x) - manifold.dim
    if codimension == 0:
        z = argument(tree.zeros_like(x))
        return step_of(z, prox(z))

    # In another metric than the ambient one, the projection is not its own transpose.
    space = TangentSpace(manifold, x)
    normal = lambda v: tree.sub(v, space.project(v))
    conormal = lambda m: tree.conj(jax.vjp(normal, x)[1](tree.conj(m))[0])

    def attempt(multiplier: Tree) -> _Trial:
        end = prox(argument(multiplier))
        return _Trial(multiplier, end, normal(tree.sub(end, x)))

    def newton_step(here: _Trial, needed: Array) -> Tree:
        _, derivative = jax.linearize(prox, argument(here.multiplier))
        b = tree.scale(1 / t, here.normal)
        # The matrix is singular where the proximal map is constant.
        error = tree.divide(tree.norm(here.normal), tree.norm(x))
        damping = jnp.clip(error, tree.eps(x) ** 0.5, 1)
        apply = lambda u: tree.axpy(damping, u, normal(derivative(conormal(u))))
        budget = jnp.where(needed, 2 * codimension, 0)
        target = _FORCING * tree.norm(b)
        return conormal(solve_definite(AmbientSpace(), apply, b, target, budget))

    def iterate(old: _Newton) -> _Newton:
        step = tree.where(old.is_new, newton_step(old.here, old.is_new), old.step)
        new = attempt(tree.add(old.here.multiplier, step))
        # The dual function is concave, so it has risen if it still rises.
        rises = tree.dot(step, new.normal) >= 0
        accept = rises | (tree.norm(new.normal) <= tree.norm(old.here.normal) / 2)
        here = tree.where(accept, new, old.here)
        return _Newton(here, tree.scale(0.5, step), accept, old.trials + 1)

    def unfinished(n: _Newton) -> Array:
        """Whether the normal part changes the cost by much beside the decrease that v promises."""
        v, error = tree.sub(n.here.end, x), tree.norm(n.here.normal)
        matters = error * (t * tree.norm(n.here.multiplier) + tree.norm(v)) > _FORCING * tree.dot(
            v, v
        )
        above_rounding = error > ULPS * tree.eps(x) * tree.norm(x)
        return matters & above_rounding & (n.trials < _MOST_TRIALS)

    here = attempt(conormal(tree.neg(tree.add(gradient, guess))))
    first = _Newton(here, tree.zeros_like(x), jnp.array(True), jnp.int32(0))
    last = lax.while_loop(unfinished, iterate, first).here
    return step_of(argument(last.multiplier), last.end)
