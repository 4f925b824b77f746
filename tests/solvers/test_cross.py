"""Solvers crossed with manifolds.

Each pair is a program to compile. So by default each solver meets one manifold; in the manifolds' slow tests, trust
regions meet them all. RIEMAX_CROSS=all runs every pair in both precisions, and RIEMAX_CROSS=1, 2, ... other pairings.
"""

import functools
import itertools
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
    choice, precisions = os.environ.get("RIEMAX_CROSS", "0"), ("float64", "float32")
    if choice == "all":
        return list(itertools.product(CASES, solvers, precisions))
    cases, shift = list(CASES), int(choice)
    return [(cases[(3 * k + shift) % len(cases)], name, precisions[(k + shift) % 2]) for k, name in enumerate(solvers)]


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


@pytest.mark.parametrize(("name", "method", "precision"), pairs(SOLVERS))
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
@pytest.mark.parametrize(("name", "kind", "precision"), pairs(("constraint", "penalty", "kink")))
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
