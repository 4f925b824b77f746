"""`success` is close to the optimum on the optimum's own scale, and `gap` is a bound, by exact arithmetic."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse

import riemax as rx
from riemax.subproblem import Augmented, DoubleStart, Factorized, Lanczos, Reflection, certify
from tests.subproblem import exact
from tests.subproblem.oracle import chain, optimum, planted, value_at

pytestmark = [pytest.mark.delicate, pytest.mark.gpu]

N, EACH = 5, 16
TOL = {"float32": 1e-5, "float64": 1e-12}
METHODS = {
    "default": None,
    "function": None,
    "factorized": Factorized(),
    "lanczos": Lanczos(),
    "reflection": Reflection(max_steps=300),
    "double-start": DoubleStart(max_steps=300),
    "augmented": Augmented(),
}
# Doubled precision needs exact entries, and Factorized has it only for float32.
DUE = {"default": list(exact.KINDS), "function": ["graded", "padded"], "factorized": ["graded", "padded"]}


@functools.cache
def problems(dtype, ball, norm):
    rng, digits = np.random.default_rng(0), np.finfo(dtype).precision + 1
    kinds = np.repeat(list(exact.KINDS), EACH)
    a, b, radius = (np.array(v, dtype) for v in zip(*(exact.KINDS[kind](rng, N, digits) for kind in kinds)))
    m = np.array([exact.norm_matrix(rng, N, digits) if norm else np.eye(N) for _ in kinds], dtype)
    if norm:  # Then A's terms cancel wherever those of M do.
        a[::4] = m[::4] + m[::4] @ m[::4] / 1000
    return kinds, (a, b, radius, m), [exact.optimum_and_scale(*p[:3], ball, p[3]) for p in zip(a, b, radius, m)]


def cases():
    quick = {"default": 4, "function": 1, "factorized": 4, "lanczos": 2}
    settings = [("float32", True, False), ("float64", False, True), ("float32", False, True), ("float64", True, False)]
    settings += [(dtype, not ball, norm) for dtype, ball, norm in settings]
    for name in METHODS:
        for i, (dtype, ball, norm) in enumerate(settings):
            if ball or name != "augmented":
                marks = [] if i < quick.get(name, 0) else [pytest.mark.slow]
                yield pytest.param(name, dtype, ball, norm, marks=marks)


@pytest.mark.parametrize(("name", "dtype", "ball", "norm"), list(cases()))
def test_graded_padded_and_ill_conditioned_problems(name, dtype, ball, norm):
    def solve(a, b, radius, m):
        operator = (lambda v: a @ v) if name == "function" else a
        return (rx.trs if ball else rx.btrs)(operator, b, radius, method=METHODS[name], norm=m if norm else None)

    kinds, stacks, optima = problems(dtype, ball, norm)
    sols = jax.device_get(jax.jit(jax.vmap(solve))(*stacks))
    close = TOL[dtype] ** 0.5
    for i, (a, b, radius, m) in enumerate(zip(*stacks)):
        sol, (best, scale) = jax.tree.map(lambda field: field[i], sols), optima[i]  # noqa: B023
        # No method can place x on a sphere whose norm is mostly rounding.
        is_due = kinds[i] in DUE.get(name, []) and not (norm and np.linalg.cond(m) * np.finfo(dtype).eps > close / 100)
        assert sol.success or not is_due, (i, kinds[i])
        if sol.gap < np.inf:
            value, length = exact.value_and_length(a, b, sol.x, m)
            errors = [float(v - best) for v in (value, exact.exactly(sol.value).item())]
            assert max(errors) <= float(sol.gap) + 1e-80, (i, kinds[i])
        # Without a factorisation, the optimum of a singular matrix without b counts as 0.
        if sol.success and (b.any() or name == "default" or kinds[i] != "singular"):
            assert max(map(abs, errors)) <= close * float(scale) + 1e-25, (i, kinds[i])
            excess = float(length) / radius - 1
            assert (abs(excess) if sol.on_boundary else excess) <= (close if norm else 8 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, lambda a: lambda v: a @ v], ids=["dense", "sparse", "function"]
)
@pytest.mark.slow_for("float64-sparse", "float64-function", "float32-sparse")
def test_the_default_method_goes_on_after_lanczos(dtype, form):
    a, b = np.diag(np.logspace(0, 8, 500)).astype(dtype), np.ones(500, dtype)
    sol = rx.trs(form(a), b, 100)
    assert sol.success and not sol.on_boundary
    np.testing.assert_allclose(sol.x, -1 / np.diag(a), rtol=1e-6)
    assert abs(sol.value + np.sum(0.5 / np.diag(a).astype(float))) <= sol.gap <= 1e-5 * 13.8


@pytest.mark.quick
@pytest.mark.usefixtures("dense_path")
def test_padding_changes_no_answer_and_no_derivative():
    small, gradients = (v.astype("float32") for v in planted(np.random.default_rng(0), 2000, 4, gaps=(1, 0.1))[:2])
    a, b = np.pad(small, [(0, 0), (0, 2), (0, 2)]), np.pad(gradients, [(0, 0), (0, 2)])
    a[:, [4, 5], [4, 5]] = 1e12

    def solve(a, b):
        entry = lambda b: ((sol := rx.btrs(a, b)).x[1], sol)
        slope, sol = jax.grad(entry, has_aux=True)(b)
        return sol, slope[:4]

    (sol, slopes), (unpadded, expected) = jax.jit(jax.vmap(solve))(a, b), jax.jit(jax.vmap(solve))(small, gradients)
    assert sol.success.all() and not sol.x[:, 4:].any()
    np.testing.assert_allclose(value_at(a, b, sol.x), optimum(small, gradients)[0], rtol=1e-6)
    np.testing.assert_allclose(sol.x[:, :4], unpadded.x, atol=2e-4)
    np.testing.assert_allclose(slopes, expected, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("method", [None, Lanczos(), Factorized()], ids=["default", "lanczos", "factorized"])
def test_an_optimum_of_zero_is_a_success(method, dtype):
    laplacian, eye = path_laplacian(N).astype(dtype), np.eye(N, dtype=dtype)
    for a, b in ((laplacian, 0 * eye[0]), (np.diag(np.arange(N, dtype=dtype)), 0 * eye[0]), (2 * eye, eye[0])):
        sol = rx.btrs(a, b, method=method)
        assert sol.success and abs(sol.value) <= sol.gap <= 10 * TOL[dtype.name]


@pytest.mark.parametrize("radius", [1e20, 1e30, 3e38])
def test_a_radius_whose_square_overflows(radius):
    sol = rx.trs(np.float32([[2e10, 1e10], [1e10, 2e10]]), np.float32([3, 3]), radius)
    assert sol.success and abs(sol.value + 3e-10) <= sol.gap <= 1e-14
    np.testing.assert_allclose(sol.x, -1e-10, rtol=1e-6)


@pytest.mark.parametrize("method", [None, Lanczos()], ids=["default", "lanczos"])
def test_subnormal_entries_earn_no_false_success_under_jit(method):
    a = np.float32([np.diag([1e-39, -1e-39]), np.diag([1e-37, -1e-39]), np.zeros((2, 2)), [[1, 1e-39], [1e-39, -1]]])
    sols = jax.jit(jax.vmap(lambda a: rx.btrs(a, np.zeros(2, "float32"), 1e17, method=method)))(a)
    errors = np.asarray(sols.value, float) - [-5e-6, -5e-6, 0, -5e33]
    assert np.all(errors <= sols.gap) and sols.success[2:].all()
    assert np.all((abs(errors[:2]) < 1e-8) | ~sols.success[:2])


def test_certify_judges_on_the_same_scale():
    a, b = np.diag(np.float32([-1, 1, 1e12])), np.float32([0.1, 0, 0])
    right, trap = (certify(a, b, x) for x in np.float32([[-1, 0, 0], [1, 0, 0]]))
    assert right.success and right.gap < 1e-5
    assert trap.status == rx.Status.UNCERTIFIED and 0.2 <= trap.gap < 0.21


def path_laplacian(n):
    laplacian = chain(n).toarray()
    laplacian[[0, -1], [0, -1]] = 1
    return laplacian


@pytest.mark.parametrize(("form", "n"), [(np.asarray, 410), (scipy.sparse.csr_array, 3)], ids=["dense", "sparse"])
@pytest.mark.slow_for("float64-dense", "float32-sparse")
def test_a_small_negative_eigenvalue_is_not_taken_for_zero(dtype, form, n):
    a = {4: 1e6, 8: 1e13}[dtype.itemsize] * path_laplacian(n) - np.eye(n)
    sol = rx.trs(form(a.astype(dtype)), np.zeros(n, dtype))
    assert sol.success and abs(sol.value + 0.5) <= sol.gap < 2e-3


def test_a_function_is_resolved_down_to_the_rounding_of_its_entries():
    a, b = np.float32(path_laplacian(200) + 1e-3 * np.eye(200)), np.float32(np.random.default_rng(0).normal(size=200))
    sol = rx.trs(lambda v: a @ v, b, 1e4)
    assert sol.success and abs(sol.value + b @ np.linalg.solve(a.astype(float), b) / 2) <= sol.gap
