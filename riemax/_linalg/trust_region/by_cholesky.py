"""A dense subproblem whose optimum is far smaller than its matrix, in the given units and norm.

A rotation spreads the rounding of the largest entries over all others. Cholesky's method does not:
its errors are in proportion to each diagonal entry. So the multiplier is found by bisection on
factors of `H = A - mu M`. Each that exists gives a lower bound on the optimum,

    mu radius^2 / 2 - b' H^-1 b / 2,

as in Moré and Sorensen, Computing a trust region step (1983). That suffices for a graded matrix.

If it does not, the terms of `x'Ax` cancel. A later round then takes the inverse of a factor as its
basis, in which they do not, and changes to it in doubled precision. See Ogita and Oishi, Accurate
and robust inverse Cholesky factorization (2012).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._jax.control import when
from riemax._linalg import lapack
from riemax._linalg.doubled import Doubled, doubled_congruence
from riemax._linalg.matrix import (
    eye_like,
    invert_lower,
    power_of_two,
    relative_rounding,
    rounding_ulps,
    subnormal_sum,
    sym,
    unit_norm,
)
from riemax._linalg.trust_region.by_reduction import last_float, step_to_sphere

_ROUNDS = 3  # Each resolves a little less than the working precision, so these exhaust twice that.
_REACH = 256  # By what factor a round may lower the shift. It exceeds four margins, in ulps.
_INVERSE_ITERATIONS = 3  # Where an eigenvector is needed, each gains nearly all digits.


class Problem(NamedTuple):
    """Minimise `x'Ax / 2 + b'x` where `x'Mx` is `radius^2`, or at most that."""

    a: Array  # It stands for its symmetric part, and so does M.
    m: Array
    root: Array  # `M = root' root`.
    b: Array
    radius: Array
    ball: bool
    has_diagonal_norm: bool
    is_exact: bool  # Whether A's entries are. Otherwise each is known to about an ulp.
    remainder: Array | None  # What they have lost to rounding, if that is known.
    given: tuple[Array, Array] | None  # A point to judge, and whether it is on the boundary.


class Answer(NamedTuple):
    x: Array
    on_boundary: Array
    value: Array
    multiplier: Array
    gap: Array
    clearance: Array  # From the multiplier to the spectrum.
    blur: Array  # What the margin does to the lowest eigenvalue.
    resolution: Array  # A gap that no precision at hand could close, along the lowest eigenvector.


class _Form(NamedTuple):
    """The problem in the coordinates y, where `x = basis @ y`."""

    a: Array
    m: Array
    b: Array
    basis: Array
    given: Array | None
    slack: Array  # What A's diagonal was lowered by, to allow for the change of basis.
    doubt: Array  # Likewise, for entries that are not exact.

    def margin(self, shift: Array) -> Array:
        """A diagonal matrix that exceeds the rounding errors in H and in its factors."""
        terms = abs(self.a) + abs(shift) * abs(self.m)
        root = jnp.sqrt(jnp.sum(terms * eye_like(terms), 1) + subnormal_sum(self.b))
        return relative_rounding(self.b) * root * jnp.sum(terms / root, 1) + subnormal_sum(self.b)

    def factor(self, shift: Array, margin: Array) -> Array:
        """Of H less a diagonal margin. NaN unless that is definite."""
        h = self.a - shift * self.m - margin * eye_like(self.a)
        return lapack.cholesky(h, symmetrize_input=False)


class _Round(NamedTuple):
    number: Array
    goes_on: Array
    form: _Form  # For the next one.
    lowest: Array  # Of the shifts that it need try.
    best: Answer


def _solve(lower: Array, v: Array) -> tuple[Array, Array]:
    """`H^-1 v`, and a vector whose squared length is `v' H^-1 v`."""
    half = lapack.solve_triangular(lower, v, lower=True)
    return lapack.solve_triangular(lower, half, lower=True, trans="T"), half


def solve_by_cholesky(
    problem: Problem, is_enough: Callable[[Answer], Array], skip: Array
) -> Answer:
    """The minimiser, and a bound on its error.

    Args:
        problem: In the given units.
        is_enough: Whether an answer can do without another round.
        skip: Take no round; the gap is then infinite.
    """
    b, pair = problem.b, jnp.stack([problem.a, problem.m])
    exact = Doubled.sum(pair / 2, pair.mT / 2)
    if problem.remainder is not None:
        exact = exact._replace(low=exact.low.at[0].add(sym(problem.remainder)))
    given, slack = problem.given and problem.given[0], jnp.full_like(b, subnormal_sum(b))
    plain = _Form(exact.high[0], exact.high[1], b, eye_like(problem.a), given, slack, 0 * slack)
    inf = jnp.full_like(problem.radius, jnp.inf)

    # If the margin exceeds M's least eigenvalue, low shifts fail too, and bisection goes astray.
    # The first round then only scouts, with a larger M, and later ones stay near its shift.
    first_form, scouts = plain, jnp.array(False)
    if not problem.has_diagonal_norm:
        only_m, zero = plain._replace(a=plain.m), jnp.zeros_like(inf)
        margin = 4 * only_m.margin(zero)
        scouts = ~(only_m.factor(zero, margin)[-1, -1] > 0)
        first_form = plain._replace(m=plain.m + scouts * margin * plain.basis)

    def one_round(last: _Round) -> _Round:
        form, is_first = last.form, last.number == 0

        def is_feasible(shift: Array) -> Array:
            """With one more margin, so that the factorisation that follows cannot fail."""
            lower = form.factor(shift, 2 * form.margin(shift))
            point = problem.root @ (form.basis @ _solve(lower, form.b)[0]) / problem.radius
            holds = (lower[-1, -1] > 0) & (point @ point <= 1) & ((shift <= 0) | (not problem.ball))
            return holds | (shift < last.lowest)

        shift = last_float(lambda shifts: is_feasible(shifts[0]), problem.radius)
        margin = form.margin(shift)
        answer = _answer(problem, form, shift, margin)
        answer = answer._replace(gap=jnp.where(scouts & is_first, inf, answer.gap))
        again = (last.number + 1 < _ROUNDS) & ~is_enough(answer)
        of_entries = jnp.where(is_first, margin / rounding_ulps(len(b)), 0)
        grown = form._replace(
            slack=form.slack + relative_rounding(b) * of_entries,
            doubt=form.doubt + (not problem.is_exact) * of_entries,
        )
        form = when(again, lambda old: _rebased(old, plain, exact, shift, margin), grown)
        lowest = shift - _REACH * abs(shift)
        return _Round(
            last.number + 1,
            again,
            form,
            lowest,
            tree.where(answer.gap < last.best.gap, answer, last.best),
        )

    first = _Round(jnp.int32(0), ~skip, first_form, -inf, Answer(b, jnp.array(False), *[inf] * 6))
    return lax.while_loop(lambda last: last.goes_on, one_round, first).best


def _answer(problem: Problem, form: _Form, shift: Array, margin: Array) -> Answer:
    """From the largest shift at which H is definite and `p = -H^-1 b` is feasible."""
    radius, lower = problem.radius, form.factor(shift, margin)
    euclidean = lambda y: problem.root @ (form.basis @ y)
    p, half = _solve(lower, -form.b)

    # p reaches the sphere along w, which is how it changes with the shift, or in the hard case
    # along the lowest eigenvector z: whichever adds less to the gap.
    def iterate(_: int, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        directions = _solve(lower, form.m @ last[0])[0]
        units, growths = unit_norm(euclidean(directions))
        return tree.divide(directions, growths), units, growths

    starts = jnp.stack([p / radius, tree.scramble(p.shape, p.dtype)], 1)
    directions, units, growths = lax.fori_loop(
        0, _INVERSE_ITERATIONS, iterate, (starts, starts, starts[0])
    )
    inner = euclidean(p) / radius
    steps = step_to_sphere(inner[:, None], units)
    along_w = steps[0] ** 2 * growths[1] < steps[1] ** 2 * growths[0]
    step = jnp.where(along_w, steps[0] * directions[:, 0], steps[1] * directions[:, 1])

    if problem.ball:  # A step of iterative refinement undoes what the margin did to p.
        refined = p - _solve(lower, margin * p)[0]
        is_feasible = jnp.sum((euclidean(refined) / radius) ** 2) <= 1
        inside = jnp.where((shift >= 0) & is_feasible, refined, p)

    # The two columns are for a point inside the ball, and for one on the sphere.
    y = jnp.stack(
        [inside if problem.ball else p, p + radius * jnp.nan_to_num(step)]
        if form.given is None
        else [form.given] * 2,
        1,
    )
    x = form.basis @ y
    lengths = unit_norm(problem.root @ x)[1]
    stretch = jnp.where(jnp.arange(2) == 0, 1, radius / lengths)
    x, y, lengths = x * stretch, y * stretch, lengths * stretch

    # Rounding x hardly changes the Lagrangian, which is stationary.
    linear = jnp.sum(form.b[:, None] * y, 0)
    lagrangian = jnp.sum(y * ((form.a - shift * form.m) @ y), 0) / 2 + linear
    doubt = form.doubt @ x**2 / 2
    values = lagrangian + shift * lengths * lengths / 2 + doubt
    dual = shift * radius * radius / 2 - half @ half / 2
    terms = abs(form.basis) @ abs(y)
    noise = (
        margin[:, None] * y * y
        + form.slack[:, None] * terms * terms
        + relative_rounding(p) * abs(form.b[:, None] * y)
    )
    gaps = abs(values - dual) + noise.sum(0) + doubt

    # A matrix that is singular to rounding leaves an interior solution where it is.
    is_well_inside = inner @ inner < 1 - tree.eps(p) ** 0.5
    is_inside = problem.ball & ((shift >= 0) | (is_well_inside & ~(gaps[0] > gaps[1])))
    on_boundary = ~is_inside if problem.given is None else problem.given[1]
    pick = lambda both: jnp.where(on_boundary, both[..., 1], both[..., 0])

    mu = (2 * values[1] - linear[1]) / radius / radius
    z = directions[:, 1]
    unresolved = jnp.maximum(form.slack @ (abs(form.basis) @ abs(z)) ** 2, subnormal_sum(z))
    return Answer(
        x=pick(x) if problem.given is None else problem.given[0],
        on_boundary=on_boundary,
        value=pick(values),
        multiplier=jnp.where(on_boundary, jnp.minimum(mu, 0), 0) if problem.ball else mu,
        gap=pick(gaps),
        clearance=1 / growths[1],
        blur=margin @ z**2,
        resolution=jnp.maximum(unresolved * radius * radius, subnormal_sum(z)),
    )


def _rebased(form: _Form, plain: _Form, exact: Doubled, shift: Array, margin: Array) -> _Form:
    """In the new basis, A and the shift times M each have a norm of about 1 at most."""
    lower = form.factor(shift - abs(shift), -margin)
    basis = form.basis @ invert_lower(lower).T
    lowered = exact.low.at[0].add(-(form.slack + form.doubt) * eye_like(lower))
    exact = exact._replace(low=lowered)

    # Powers of 2 undo the grading, to which doubled precision is blind.
    scales = power_of_two(jnp.sqrt(jnp.stack([form.slack, plain.m.diagonal()])))
    (a, m), (b, _) = jax.vmap(doubled_congruence, (0, None, None, 0))(exact, plain.b, basis, scales)
    given = None if form.given is None else form.given @ lower
    return form._replace(a=a, m=m, b=b, basis=basis, given=given)
