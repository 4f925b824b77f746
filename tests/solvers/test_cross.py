"""Solvers crossed with manifolds.

Each pair is a program to compile, so the cases form a covering design: every manifold and every solver appears in both
precisions. Outside `make test-all`, each solver appears once. RIEMAX_SEED=1, 2, ... rotates the pairings.
"""

import functools
import itertools
import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.manifolds.cases import CASES, gaussian
from tests.solvers.problems import MINIMIZERS, VALUES_ONLY, assert_superlinear

SOLVERS = {
    **{name: (rx.minimize, solver) for name, solver in MINIMIZERS.items()},
    "newton": (rx.find_zero, rx.Newton()),
    "damped-newton": (rx.find_zero, rx.DampedNewton()),
    "matrix-free-newton": (rx.find_zero, rx.DampedNewton(linear_solver="matrix_free")),
    "gauss-newton": (rx.least_squares, rx.GaussNewton()),
    "levenberg-marquardt": (rx.least_squares, rx.LevenbergMarquardt()),
}
FIRST_ORDER = ("descent", "conjugate-gradient", "bfgs", "lbfgs", "accelerated", "barzilai-borwein")


def pairs(solvers):
    cases, solvers, seed = list(CASES), list(solvers), int(os.environ.get("RIEMAX_SEED", "0"))
    stride = next(k for k in itertools.count(3) if math.gcd(k, len(cases)) == 1)
    for turn, k in itertools.product(range(2), range(max(len(cases), len(solvers)))):
        # The second turn has the other precision, and other pairs.
        case, solver = cases[(stride * k + seed) % len(cases)], solvers[(k + 2 * turn) % len(solvers)]
        marks = pytest.mark.slow if turn or k >= len(solvers) else ()
        yield pytest.param(case, solver, ("float64", "float32")[(k + seed + turn) % 2], marks=marks)


def test_the_design_covers_every_manifold_and_solver_in_both_precisions():
    cases = [pair.values for pair in pairs(SOLVERS)]
    for column, names in enumerate([CASES, SOLVERS]):
        assert len({(case[column], case[2]) for case in cases}) == 2 * len(names)


@functools.cache
def target_and_start(name):
    manifold = CASES[name].manifold

    @jax.jit
    def draw(key):
        target = manifold.random_point(key)
        v = manifold.project(target, gaussian(1, target))
        return target, manifold.retract(target, jax.tree.map(lambda a: a * 0.1 / manifold.norm(target, v), v))

    return jax.device_get(draw(jax.random.key(0)))


def single(leaf):
    return np.asarray(leaf, "complex64" if np.iscomplexobj(leaf) else "float32")


@pytest.mark.parametrize(("name", "method", "precision"), list(pairs(SOLVERS)))
@pytest.mark.slow_for("rigid-motions", "fixed-rank", "tucker", "tensor-train")
@pytest.mark.gpu
def test_solver_finds_the_known_point_at_its_order(name, method, precision):
    case, (entry, solver) = CASES[name], SOLVERS[method]
    manifold, target, x0 = case.manifold, *target_and_start(name)
    if precision == "float32":
        manifold, target, x0 = jax.tree.map(single, (manifold, target, x0))
    function = {
        rx.minimize: case.cost,
        rx.find_zero: rx.grad(case.cost, manifold),
        rx.least_squares: lambda x, target: case.embed(x) - case.embed(target),
    }[entry]

    @jax.jit
    def solve(x0, target):
        history = precision == "float64"
        max_steps = 10_000 if method == "nelder-mead" else 2000  # Its steps take one or two evaluations.
        result = entry(function, manifold, x0, (target,), solver=solver, history=history, max_steps=max_steps)
        error = lambda x: jnp.linalg.norm(case.embed(x) - case.embed(target))
        return result, error(result.x) / error(x0), manifold.contains(result.x)

    result, error, inside = jax.device_get(solve(x0, target))
    assert result.success, result
    assert inside
    assert result.value.dtype == precision
    assert jax.tree.map(lambda a: a.dtype, result.x) == jax.tree.map(lambda a: a.dtype, x0)
    # The default tolerance on the gradient, times a condition number.
    assert error < 100 * {"float64": (1e-10, 1e-6), "float32": (1e-5, 3e-3)}[precision][method in VALUES_ONLY]
    if method in FIRST_ORDER:
        assert result.steps <= 300
    elif method not in VALUES_ONLY:
        assert result.steps <= 12
        if precision == "float64":
            assert_superlinear(result, may_be_exact=True)


class DistanceInL1(rx.penalties.Penalty):
    center: object

    def value(self, x):
        return rx.penalties.L1(1.0).value(jax.tree.map(jnp.subtract, x, self.center))

    def prox(self, x, step):
        shrunk = rx.penalties.L1(1.0).prox(jax.tree.map(jnp.subtract, x, self.center), step)
        return jax.tree.map(jnp.add, shrunk, self.center)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind", "precision"), list(pairs(("constraint", "penalty", "kink"))))
@pytest.mark.gpu
def test_a_constraint_or_a_kink_holds_the_known_point_against_a_slope(name, kind, precision):
    case = CASES[name]
    manifold, target, x0 = case.manifold, *target_and_start(name)
    if precision == "float32":
        manifold, target, x0 = jax.tree.map(single, (manifold, target, x0))
    toward_start = case.embed(x0) - case.embed(target)
    slope = lambda x: jnp.vdot(toward_start, case.embed(x) - case.embed(target)).real / 100
    cost, options = lambda x: case.cost(x, target) - slope(x), {}
    if kind == "constraint":
        options = {"inequalities": slope}
    elif kind == "kink":
        cost, options = lambda x: case.cost(x, target) - slope(x) + 2 * abs(slope(x)), {"solver": rx.ProximalBundle()}
    else:
        options = {"penalty": DistanceInL1(target)}
    result = jax.jit(lambda x0: rx.minimize(cost, manifold, x0, **options))(x0)

    if kind == "penalty" and manifold._another_representative(x0) is not None:
        assert result.status == rx.Status.INVALID_INPUT
        return
    assert result.success, result
    assert manifold.contains(result.x)
    error = jnp.linalg.norm(case.embed(result.x) - case.embed(target)) / jnp.linalg.norm(toward_start)
    assert error < 100 * {"float64": (1e-10, 1e-6), "float32": (1e-5, 3e-3)}[precision][kind == "kink"]
    if kind == "constraint":
        np.testing.assert_allclose(result.multipliers.inequalities, 1, atol=np.finfo(precision).eps ** 0.25)
