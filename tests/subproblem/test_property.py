"""No method is ever wrong about itself, over spectra, multiplicities, scales and radii."""

import functools

import jax
import numpy as np
import pytest

import riemax as rx
from riemax.subproblem import Augmented, Dense, DoubleStart, Lanczos, Reflection, sketch
from tests.subproblem.oracle import awkward, optimum, value_at

N = 10
TOL = {"float32": 1e-5, "float64": 1e-12}
SLOW = pytest.mark.slow
pytestmark = pytest.mark.delicate


def sketched(a):
    return Reflection(preconditioner=sketch(a, 4, jax.random.key(1)), max_steps=1000)


def case(name, solve, method, dtype, count, solved, n=N, marks=()):
    return pytest.param(solve, method, dtype, n, count, solved, id=f"{name}-{solve.__name__}-{dtype}-{n}", marks=marks)


# Other methods than the first two may fail to certify a degenerate problem, and must then say so.
CASES = [
    *(case("dense", f, Dense(), d, 1000, 1) for f in (rx.btrs, rx.trs) for d in TOL),
    case("lanczos", rx.btrs, Lanczos(), "float32", 400, 1),
    case("lanczos", rx.btrs, Lanczos(), "float64", 400, 1, marks=SLOW),
    case("lanczos", rx.trs, Lanczos(), "float32", 400, 1, marks=SLOW),
    case("lanczos", rx.trs, Lanczos(), "float64", 400, 1),
    case("dense", rx.trs, Dense(), "float64", 200, 1, n=1),
    case("dense", rx.btrs, Dense(), "float32", 200, 1, n=2, marks=pytest.mark.quick),
    case("lanczos", rx.trs, Lanczos(), "float32", 200, 1, n=1, marks=pytest.mark.quick),
    case("lanczos", rx.btrs, Lanczos(), "float64", 200, 1, n=1, marks=SLOW),
    case("lanczos", rx.trs, Lanczos(), "float32", 200, 1, n=2, marks=SLOW),
    case("one-vector", rx.btrs, Lanczos(max_vectors=1), "float64", 100, 1, n=30),
    case("short", rx.btrs, Lanczos(max_steps=6), "float64", 100, 0.05),
    case("double-start", rx.btrs, DoubleStart(max_steps=300), "float64", 100, 0.5, marks=SLOW),
    case("double-start", rx.trs, DoubleStart(max_steps=300), "float32", 100, 0.5),
    case("reflection", rx.btrs, Reflection(max_steps=1000), "float32", 150, 0.95, marks=pytest.mark.quick),
    case("reflection", rx.trs, Reflection(max_steps=1000), "float64", 1000, 0.9),
    case("sketched", rx.btrs, sketched, "float64", 100, 0.8),
    case("sketched", rx.trs, sketched, "float32", 100, 0.8, marks=SLOW),
    case("augmented", rx.trs, Augmented(Dense()), "float64", 400, 0.99),
    case("augmented", rx.trs, Augmented(Lanczos()), "float32", 200, 0.95),
    case(
        "false-promise", rx.trs, Augmented(DoubleStart(max_steps=300), positive_semidefinite=True), "float64", 60, 0.3
    ),
]


@pytest.mark.parametrize(("solve", "method", "dtype", "n", "count", "solved"), CASES)
@pytest.mark.slow_for("reflection-trs", "sketched")
@pytest.mark.gpu
def test_success_is_right_and_gap_is_a_bound(solve, method, dtype, n, count, solved):
    a, b, radius = (v.astype(dtype) for v in awkward(np.random.default_rng(n), count, n))
    one = lambda p: solve(*p, method=method(p[0]) if callable(method) else method)
    sol = jax.device_get(jax.jit(functools.partial(jax.lax.map, one))((a, b, radius)))

    best, scale = optimum(a, b, radius, ball=solve is rx.trs)
    error, success = value_at(a, b, sol.x) - best, np.asarray(sol.success)
    length = np.linalg.norm(np.asarray(sol.x, float), axis=1) / radius
    assert {leaf.dtype.name for leaf in jax.tree.leaves(sol)} == {dtype, "bool", "int32"}
    assert np.all(abs(np.where(sol.on_boundary, length, np.maximum(length, 1)) - 1) <= 8 * np.finfo(dtype).eps)
    assert np.all(error[success] <= TOL[dtype] * scale[success])
    assert np.all(abs(sol.value - best)[success] <= TOL[dtype] * scale[success])
    # The oracle's own eigenvalues are right to a few ulps.
    assert np.all(sol.gap >= error - 2 * np.finfo(float).eps * scale)
    # Only a factorisation need resolve an optimum that drowns in the rounding of A.
    is_due = isinstance(method, Dense) | (abs(best) > TOL[dtype] ** 0.5 * scale)
    assert success[is_due].mean() >= solved


@pytest.mark.parametrize("vectors", [1, 4])
@pytest.mark.slow_for("float64-1", "float32-4")
def test_the_second_lanczos_pass_need_not_repeat_the_first(vectors, dtype):
    """A batch of hard cases, with repeated eigenvalues, whose recurrences break down at different steps."""
    rng, n, count = np.random.default_rng(0), 20, 120
    spectra = np.r_[rng.normal(size=(count // 2, n)), rng.integers(-2, 2, (count // 2, n))]
    q = np.linalg.qr(rng.normal(size=(count, n, n)))[0]
    a = q * spectra[:, None] @ q.mT
    a = ((a + a.mT) / 2).astype(dtype)
    solve = jax.jit(jax.vmap(lambda a, b: rx.btrs(lambda v: (a * v).sum(1), b, method=Lanczos(max_vectors=vectors))))
    for size in (0, 10 * np.finfo(dtype).eps):
        b = (size * rng.normal(size=(count, n))).astype(dtype)
        sol, (best, scale) = solve(a, b), optimum(a, b, np.ones(count))
        assert sol.success.all()
        assert np.all(value_at(a, b, sol.x) - best <= TOL[dtype.name] * scale)


@pytest.mark.parametrize("method", [Lanczos(max_steps=300), Reflection(max_steps=300)], ids=["lanczos", "descent"])
@pytest.mark.slow_for("descent")
def test_the_gap_allows_for_products_that_underflow(method, dtype):
    """The entries of A are normal numbers, but many terms of a product with a unit vector are not."""
    rng, n, radius = np.random.default_rng(0), 60, 2.0**30
    a, b = rng.uniform(0.1, 1, (n, n)), rng.uniform(0.1, 1, n)
    a, b = ((a + a.T) * np.sign(a + a.T - 1.1)).astype(dtype), b.astype(dtype)
    (best,), (size,) = optimum(a[None], b[None])
    for bits in range(4, np.finfo(dtype).nmant + 10, 2):
        scale = 2.0**bits * float(np.finfo(dtype).tiny)
        sol = rx.btrs(scale * a, scale * radius * b, radius, method=method)
        value, gap = (float(v) / radius**2 / scale for v in (sol.value, sol.gap))
        assert abs(value - best) <= gap, bits
        assert value_at(a, b, sol.x / radius) - best <= gap, bits
        assert not sol.success or gap <= TOL[dtype.name] * size, bits
    assert sol.success
