"""Least squares with a sparse Jacobian, a preconditioner or a robust loss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import riemax as rx
from benchmarks import poses
from riemax._core import tree
from riemax._linalg.direct import ordering
from riemax.solvers._least_squares.sparse.problem import SparseProblem
from riemax.solvers._tangent import TangentSpace

SPARSE = rx.LevenbergMarquardt(linear_solver="sparse")
KEY = jax.random.key(0)
N = 200
T = np.linspace(0, 1, N)


def beam(x, load=1.0):
    """Second differences, and the ends. The Jacobian's condition number is about N^2."""
    return N**2 * jnp.diff(x, 2) - load, x[:1], x[-1:]


def deflection(load=1.0):
    k = np.arange(N)
    return load * k * (k - N + 1) / (2 * N**2)


def problem_of(residual, manifold, x, args=(), solver=SPARSE):
    return solver._problem(residual, manifold, x, args, False)


def pattern_of(residual, n):
    return problem_of(residual, rx.Euclidean(n), jnp.zeros(n)).sparsity.equations.pattern.toarray()


def test_the_pattern_has_what_vanishes_at_the_start():
    i, j = np.random.default_rng(0).integers(300, size=(2, 500))
    expected = (np.arange(300) == i[:, None]) | (np.arange(300) == j[:, None])
    assert np.array_equal(pattern_of(lambda x: x[i] * x[j], 300), expected)
    assert np.array_equal(pattern_of(lambda x: jnp.where(x[i] > 1, x[i], x[j]), 300), expected)


def test_a_padded_row_is_not_taken_for_a_dense_one():
    n = 20_000
    problem = problem_of(lambda x: jnp.diff(jnp.pad(x, 1), 2), rx.Euclidean(n), jnp.zeros(n))
    assert problem.sparsity.equations.pattern.nnz == 3 * n - 2


MANIFOLDS = {
    "poses": rx.Power(rx.SpecialEuclidean(2), 5),
    "nested": rx.Product({"a": rx.Power(rx.Power(rx.SPD(2), 2), 3), "b": rx.Positive(3), "c": rx.Sphere(1)}),
    "complex": rx.Product((rx.ComplexCircle(4), rx.Oblique(3, 5), rx.Euclidean(2, dtype=complex))),
}


@pytest.mark.parametrize("name", MANIFOLDS)
def test_the_sparse_jacobian_is_that_of_autodiff(name):
    manifold = MANIFOLDS[name]
    x, residual = manifold.random_point(KEY), lambda x: jax.tree.map(lambda a: a * jnp.roll(a, 1, 0), x)
    problem = problem_of(residual, manifold, x)

    @jax.jit
    def both(x):
        jacobian = jax.linearize(residual, x)[1]
        found = problem.sparsity.at(TangentSpace(manifold, x), jacobian)
        column = lambda axis: tree.ravel_real(jacobian(found.frame.vector(axis)))[0]
        vectors = jax.vmap(lambda axis: tree.ravel_real(found.frame.vector(axis))[0])(jnp.eye(manifold.dim))
        return found.values, jax.vmap(column, out_axes=1)(jnp.eye(manifold.dim)), vectors

    (values, dense, vectors), pattern = both(x), problem.sparsity.equations.pattern
    assert np.linalg.matrix_rank(vectors) == manifold.dim
    assert_allclose(scipy.sparse.coo_array((values, pattern.coords), pattern.shape).toarray(), dense, atol=1e-12)


@pytest.mark.parametrize("solver", [rx.LevenbergMarquardt, pytest.param(rx.GaussNewton, marks=pytest.mark.slow)])
@pytest.mark.slow_for("float32")
def test_a_pose_graph_without_an_origin(solver, dtype):
    graph = poses.simulated(40, 2)
    graph = jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, graph)
    result = rx.least_squares(
        poses.residual, graph.manifold, graph.start, graph[:4], solver=solver(linear_solver="sparse")
    )

    def by_angles(p):
        angles, t = p[:40], p[40:].reshape(40, 2)
        (i, j), (turns, shifts), r = graph.edges.T, graph.measurements, poses.planar(angles)
        errors = (r[j] - r[i] @ turns).reshape(-1, 4), t[j] - t[i] - np.einsum("eab,eb->ea", r[i], shifts)
        return np.hstack([np.sqrt(w)[:, None] * e for w, e in zip(graph[2:4], errors)]).ravel()

    start = np.r_[np.arctan2(graph.start[0][:, 1, 0], graph.start[0][:, 0, 0]), graph.start[1].ravel()].astype(float)
    assert result.success and result.steps <= 12 and result.x[1].dtype == dtype
    reference = scipy.optimize.least_squares(by_angles, start, ftol=1e-14).cost
    assert_allclose(result.value, reference, rtol=1e-9 if dtype == "float64" else 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("linear_solver", ["sparse", "cg"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_saddle_that_the_jacobian_cannot_see_is_left(linear_solver, sign):
    """The product's columns vanish at 0, beside the null space of the differences."""

    def residual(point):
        x, pair = point
        return jnp.diff(x) - 1, jnp.diff(x) + 1, pair[0] * pair[1] - sign

    manifold = rx.Product((rx.Euclidean(N), rx.Euclidean(2)))
    solver = rx.LevenbergMarquardt(linear_solver=linear_solver)
    result = rx.least_squares(residual, manifold, (T, np.zeros(2)), solver=solver)
    assert result.success
    assert_allclose(result.value, N - 1, rtol=1e-12)


def test_auto_is_sparse_only_where_that_pays():
    choice = lambda f: rx.LevenbergMarquardt()._adapt(problem_of(f, rx.Euclidean(N), T, solver=rx.GaussNewton()), T)[1]
    dense = np.random.default_rng(0).normal(size=(N, N))
    assert isinstance(choice(beam), SparseProblem)
    assert not isinstance(choice(lambda x: (x - 1, jnp.diff(x))), SparseProblem)
    assert not isinstance(choice(lambda x: dense @ x), SparseProblem)


@pytest.mark.quick
def test_under_jit_vmap_and_grad():
    middle = lambda load: rx.least_squares(beam, rx.Euclidean(N), T, (load,), solver=SPARSE).x[N // 2]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(middle)))(np.array([1.0, 3.0]))
    assert_allclose(values, deflection()[N // 2] * np.array([1, 3]), rtol=1e-8)
    assert_allclose(slopes, deflection()[N // 2], rtol=1e-6)


def test_traced_indices_need_a_pattern():
    def solve(i, solver):
        residual = lambda x: (x[i + 1] - x[i] - 1, x[:1])
        return rx.least_squares(residual, rx.Euclidean(N), T, solver=solver, atol=1e-9)

    with pytest.raises(ValueError, match=r"traced integers.*sparsity="):
        jax.jit(solve)(np.arange(N - 1), SPARSE)
    pattern = scipy.sparse.vstack([abs(np.diff(np.eye(N), axis=0)), scipy.sparse.eye_array(1, N)])
    result = jax.jit(solve)(np.arange(N - 1), rx.GaussNewton(sparsity=pattern))
    assert result.success and result.steps <= 3
    assert_allclose(result.x, np.arange(N), atol=1e-7)
    with pytest.raises(ValueError, match=rf"sparsity must have shape \({N}, {N}\)"):
        solve(np.arange(N - 1), rx.GaussNewton(sparsity=pattern.T.tocsr()[1:]))


@pytest.mark.slow
def test_a_wrong_pattern_costs_only_time():
    residual = lambda x: 3 * x - jnp.roll(x, 1) - jnp.sin(x) - 1
    result = rx.least_squares(residual, rx.Euclidean(N), T, solver=rx.LevenbergMarquardt(sparsity=np.eye(N)))
    assert result.success and abs(residual(result.x)).max() < 1e-12


@pytest.mark.slow
def test_one_large_factor_and_one_dense_row():
    """On the sphere and orthogonal to the constants, the least differences are those of a cosine."""
    residual = lambda x: (jnp.diff(x), jnp.sum(x))
    cosine = np.cos(np.pi * (np.arange(N) + 0.5) / N)
    start = rx.Sphere(N).nearest(cosine + T**2)
    result = rx.least_squares(residual, rx.Sphere(N), start, solver=SPARSE)
    assert result.success and problem_of(residual, rx.Sphere(N), start).sparsity.products == 2
    assert_allclose(result.value, 2 * np.sin(np.pi / (2 * N)) ** 2, rtol=1e-9)


@pytest.mark.slow
def test_steps_do_not_depend_on_the_units():
    units = 10 ** np.random.default_rng(0).uniform(-8, 8, N)
    solve = lambda units: rx.least_squares(
        lambda x, u: beam(x / u), rx.Euclidean(N), T * units, (units,), solver=SPARSE
    )
    plain, scaled = solve(np.ones(N)), solve(units)
    assert scaled.success and abs(scaled.steps - plain.steps) <= 1
    assert_allclose(scaled.x / units, deflection(), atol=1e-9)


def test_a_factor_that_does_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(ordering, "memory", lambda: 1000)
    with pytest.raises(MemoryError, match="use linear_solver='cg'"):
        rx.least_squares(jnp.diff, rx.Euclidean(77), solver=SPARSE)


@pytest.mark.parametrize("solver", [rx.LevenbergMarquardt, pytest.param(rx.GaussNewton, marks=pytest.mark.slow)])
def test_a_preconditioner_of_any_scale(solver):
    jacobian = np.concatenate(jax.jacfwd(beam)(T))
    inverse = np.linalg.inv(jacobian)
    for scale in (1e-9, 1e9):
        precondition = lambda x, v, scaled=scale * inverse: scaled @ (inverse.T @ v)
        result = rx.least_squares(beam, rx.Euclidean(N), T, solver=solver(preconditioner=precondition), atol=1e-5)
        assert result.success and result.hess_evals < 100
        assert_allclose(result.x, deflection(), atol=1e-7)


@pytest.mark.parametrize(
    ("solver", "loss", "linear_solver"),
    [
        (rx.LevenbergMarquardt, "huber", "direct"),
        (rx.GaussNewton, "cauchy", "cg"),
        pytest.param(rx.LevenbergMarquardt, "cauchy", "sparse", marks=pytest.mark.slow),
        pytest.param(rx.GaussNewton, "huber", "sparse", marks=pytest.mark.slow),
    ],
)
def test_robust_losses_are_scipys(solver, loss, linear_solver):
    rng = np.random.default_rng(0)
    y = 2 * np.exp(-3 * T) + 0.05 * rng.normal(size=N) + 5 * (rng.random(N) < 0.2)
    residual = lambda p, xp=jnp: p[0] * xp.exp(-p[1] * T) - y
    robust = solver(loss=loss, loss_scale=0.1, linear_solver=linear_solver)
    result = rx.least_squares(residual, rx.Euclidean(2), [1, 1], solver=robust)
    tight = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)
    theirs = scipy.optimize.least_squares(residual, [1, 1], loss=loss, f_scale=0.1, args=(np,), **tight)
    assert result.success
    assert_allclose(result.value, theirs.cost, rtol=1e-12)
    assert_allclose(result.x, theirs.x, rtol=1e-6)


def test_a_loss_of_whole_vectors_in_a_float32_batch():
    """Three points at 0 hold the estimate. The outlier pulls it towards itself with the force of the scale."""
    points = np.array([[0, 0], [0, 0], [0, 0], [30, 40]], "float32")

    def estimate(scale):
        solver = rx.LevenbergMarquardt(loss="huber", loss_scale=scale, loss_axis=-1)
        return rx.least_squares(lambda x: x - points, rx.Euclidean(2), points.mean(axis=0), solver=solver)

    result = jax.vmap(estimate)(np.array([3, 6], "float32"))
    assert result.success.all() and result.value.dtype == "float32"
    assert_allclose(result.x, [[0.6, 0.8], [1.2, 1.6]], rtol=1e-3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "l1"}, "loss must be one of"),
        ({"loss_scale": 2}, "need a loss"),
        ({"loss": "huber", "loss_scale": 0}, "loss_scale must lie in"),
        ({"sparsity": "banded"}, "sparsity must be a SciPy sparse matrix"),
        ({"sparsity": np.eye(2), "linear_solver": "cg"}, "sparsity is for"),
        ({"preconditioner": lambda x, v: v, "linear_solver": "direct"}, "preconditioner is for"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rx.LevenbergMarquardt(**settings)


@pytest.mark.slow
def test_the_parking_garage_by_default(data, sparse_library):
    graph = poses.read_g2o(data / "poses" / "parking-garage.g2o")
    result = rx.least_squares(poses.residual, graph.manifold, graph.start, graph[:4])
    assert result.success and result.steps <= 10
    assert_allclose(2 * result.value, 1.26252, atol=1e-5)


@pytest.mark.slow
def test_what_only_dense_rows_determine():
    """The mean m minimises `(m^2 + 0.45)^2 + (m - c)^2`, so `2 m^3 + 1.9 m = c`."""
    residual = lambda x, c: (100 * (jnp.diff(x) - np.cos(T[1:])), jnp.mean(x) ** 2 + 0.45, jnp.mean(x) - c)

    def mean(c):
        result = rx.least_squares(residual, rx.Euclidean(N), np.ones(N), (c,), solver=SPARSE)
        return result.x.mean(), result.success

    m = scipy.optimize.brentq(lambda m: 2 * m**3 + 1.9 * m - 1, 0, 1)
    found, slope, success = jax.jvp(mean, (1.0,), (1.0,), has_aux=True)
    assert success
    assert_allclose([found, slope], [m, 1 / (6 * m**2 + 1.9)], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [N, (4 * N, N)], ids=["columns", "entries"])
def test_a_pattern_that_lacks_entries_changes_no_answer(columns):
    rng = np.random.default_rng(0)
    (i, j), y = rng.integers(N, size=(2, 3 * N)), rng.normal(size=3 * N)
    residual = lambda x, c: jnp.concatenate([jnp.sin(x[i] - x[j]) / 4 + x[i] - c * y, x])
    pattern = (jax.jacfwd(residual)(T, 1.0) != 0) & (rng.random(columns) < 0.5)

    def solve(**settings):
        fit = lambda c: rx.least_squares(residual, rx.Euclidean(N), T, (c,), solver=rx.LevenbergMarquardt(**settings))
        return jax.jvp(lambda c: (lambda r: (r.x, r.success))(fit(c)), (1.0,), (1.0,), has_aux=True)

    (*found, success), (*expected, _) = solve(sparsity=pattern), solve(linear_solver="direct")
    assert success
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
def test_curvatures_below_the_factors_damping(dtype):
    n = 20_000 if dtype == "float64" else 200
    t = np.arange(1, n + 1) / (n + 1)
    result = rx.least_squares(
        lambda u: (n + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) + 1, rx.Euclidean(n), (0 * t).astype(dtype)
    )
    assert result.success and result.steps <= 10
    assert_allclose(result.x, t * (1 - t) / 2, atol=1e-9 if dtype == "float64" else 1e-4)


def test_the_pattern_follows_indices_that_come_as_floats():
    residual = lambda x, edges: x[edges[0].astype(int)] - 2 * x[edges[1].astype(int)]
    for seed in (0, 1):
        i, j = edges = np.random.default_rng(seed).integers(N, size=(2, 300))
        problem = problem_of(residual, rx.Euclidean(N), jnp.zeros(N), (edges.astype(float),))
        expected = (np.arange(N) == i[:, None]) | (np.arange(N) == j[:, None])
        assert np.array_equal(problem.sparsity.equations.pattern.toarray(), expected)
