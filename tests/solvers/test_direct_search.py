"""Nelder and Mead's simplex and CMA-ES: solvers that only compare values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import riemax as rx
from tests.solvers.problems import orthonormal, rayleigh, symmetric, with_spectrum

BOTH = pytest.mark.parametrize("solver", [rx.NelderMead(), rx.CMAES()], ids=["nelder-mead", "cmaes"])


@jax.custom_jvp
def opaque(value):
    return value


@opaque.defjvp
def refuse(primals, tangents):
    raise AssertionError("the cost was differentiated")


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@BOTH
@pytest.mark.slow_for("nelder-mead-float32", "cmaes-float64")
def test_a_batch_of_eigenvalues_in_any_units_without_derivatives(dtype, solver):
    """The last start is a saddle."""
    scales = np.array([1, 1e-8, 1e8, 1])
    matrices = np.stack([symmetric(seed, 5) for seed in range(3)] + [np.diag([2.0, 1, 3, 4, 5])])
    matrices = (scales[:, None, None] * matrices).astype(dtype)
    cost = lambda x, a: (opaque(rayleigh(x, a)), 2 * x)
    solve = lambda a: rx.minimize(cost, rx.Sphere(5), np.eye(5, dtype=dtype)[0], (a,), solver=solver, has_aux=True)
    result = jax.jit(jax.vmap(solve))(matrices)
    assert result.success.all() and result.x.dtype == dtype
    np.testing.assert_allclose(result.value, np.linalg.eigvalsh(matrices)[:, 0], rtol=100 * np.finfo(dtype).eps)
    np.testing.assert_array_equal(result.aux, 2 * result.x)


@pytest.mark.slow
def test_the_simplex_moves_as_scipys_does():
    solver, space, x0 = rx.NelderMead(radius=0.5), rx.Euclidean(4), np.zeros(4)
    step = jax.jit(lambda state: solver.step(rosenbrock, space, state))
    state = solver.init(rosenbrock, space, x0)
    options = {"initial_simplex": np.array(state.memory.search.vertices), "adaptive": True, "maxiter": 100}
    expected = scipy.optimize.minimize(scipy.optimize.rosen, x0, method="Nelder-Mead", options=options)
    while state.cost_evals - 2 < expected.nfev:
        state = step(state)
    np.testing.assert_allclose(state.x, expected.x, atol=1e-10)


@pytest.mark.slow
def test_a_simplex_that_collapses_on_a_slope_starts_again():
    """From McKinnon's simplex (1998), the plain method shrinks onto the origin."""
    cost = lambda p: jnp.where(p[0] <= 0, 360, 6) * p[0] ** 2 + p[1] + p[1] ** 2
    solver, space = rx.NelderMead(), rx.Euclidean(2)
    state = solver.init(cost, space, np.zeros(2))
    vertices = np.array([[0, 0], [1, 1], [(1 + 33**0.5) / 8, (1 - 33**0.5) / 8]])
    state = state._replace(memory=state.memory._replace(search=state.memory.search._replace(vertices=vertices)))
    assert not rx.minimize(cost, space, state, solver=solver, max_steps=30).x.any()
    result = rx.minimize(cost, space, state, solver=solver)
    assert result.value == pytest.approx(-1 / 4, abs=1e-10)  # The cost has no second derivative there.


@pytest.mark.slow
def test_the_covariance_learns_a_rotated_ellipsoid():
    """Without that, the evaluations would grow in proportion to the condition number."""
    a = with_spectrum(0, np.logspace(0, 6, 10))
    solve = lambda key: rx.minimize(
        rayleigh, rx.Euclidean(10), np.ones(10), (a,), solver=rx.CMAES(key=key), stop=lambda state: state.value < 1e-8
    )
    result = jax.vmap(solve)(jax.random.split(jax.random.key(0), 5))
    assert (result.value < 1e-8).all() and result.cost_evals.max() < 8000


@pytest.mark.slow
def test_long_steps_on_a_curved_manifold_leave_the_covariance_round(dtype):
    """The cost ranks at random, so the mean wanders. The flat space shows what chance alone does."""

    def conditions(manifold):
        x0, weights = np.eye(8, 4, dtype=dtype), np.arange(32, dtype=dtype).reshape(8, 4)
        cost = lambda x: jnp.sin(1e6 * jnp.sum(x * weights))
        solve = lambda radius: rx.minimize(cost, manifold, x0, solver=rx.CMAES(radius=radius), max_steps=100)
        axes = [solve(radius).state.memory.search.axes for radius in (3.0, 300.0)]
        return np.linalg.cond(np.reshape(axes, (2, manifold.dim, -1)))

    np.testing.assert_array_less(conditions(rx.Stiefel(8, 4)), 5 * conditions(rx.Euclidean(8, 4)))


@pytest.mark.slow
def test_a_population_that_settles_far_above_the_best_point_starts_again(dtype):
    """It misses the narrow well beside the start, and finds a broad one whose values round more coarsely."""
    narrow, broad = (orthonormal(seed, 8, 3).astype(dtype) for seed in range(2))
    cost = lambda x: jnp.minimum(1e3 * jnp.sum((x - narrow) ** 2), jnp.sum((x - 2 * broad) ** 2))
    x0 = rx.Stiefel(8, 3).nearest(narrow + 1e-3 * broad)
    solve = lambda key: rx.minimize(cost, rx.Stiefel(8, 3), x0, solver=rx.CMAES(radius=0.1, key=key), max_steps=900)
    result = jax.vmap(solve)(jax.random.split(jax.random.key(0), 5))
    assert result.success.all()
    np.testing.assert_allclose(result.value, 0, atol=1e-5)


@pytest.mark.slow
def test_a_large_population_finds_the_lowest_of_many_minima():
    turn = orthonormal(0, 3, 3)
    cost = lambda x: jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * jnp.pi * turn @ x)))
    solve = lambda key: rx.minimize(cost, rx.Euclidean(3), turn[0] * 4, solver=rx.CMAES(200, radius=3.0, key=key))
    result = jax.vmap(solve)(jax.random.split(jax.random.key(0), 10))
    assert result.success.all() and (result.value < 1e-10).mean() >= 0.8


AWKWARD = {
    "valley": (rosenbrock, 0),
    "kink": (lambda x: abs(x - 1).sum(), 0),
    "ridge": (lambda x: 100 * abs(x[0] - x[1]) + (x[0] - 1) ** 2 + x[2] ** 2, 0),
    "wall": (lambda x: jnp.where(x[0] < 1, jnp.sum((x - 2) ** 2), jnp.nan), 1),
    "units": (lambda x: jnp.sum((x * np.array([1e4, 1, 1e-4]) - 1) ** 2), 0),
    "unbounded": (lambda x: x[0] + x[1] ** 2, -np.inf),
}


@pytest.mark.slow
@BOTH
def test_awkward_costs_get_the_right_point_or_say_why_not(solver):
    costs, least = zip(*AWKWARD.values())
    cost = lambda x, which: jax.lax.switch(which, costs, x)
    solve = lambda which: rx.minimize(cost, rx.Euclidean(3), [-0.5, 0.3, 0.2], (which,), solver=solver)
    result = jax.vmap(solve)(np.arange(len(costs)))
    np.testing.assert_allclose(result.value[:-1], least[:-1], atol=1e-8)
    assert result.success[0] and result.success[4] and not result.success[3]
    assert result.status[-1] == rx.Status.UNBOUNDED


@pytest.mark.slow
@BOTH
def test_a_cost_in_numpy_and_manifolds_of_one_or_no_dimension(solver):
    cost = rx.from_numpy(lambda x: np.sum((np.asarray(x) - 2) ** 2))
    line, point = (rx.minimize(cost, space, [1.0], solver=solver) for space in (rx.Euclidean(1), rx.Sphere(1)))
    assert line.success and line.x[0] == pytest.approx(2, abs=1e-6)
    assert point.x[0] == 1 and point.steps < 10


@pytest.mark.slow
@pytest.mark.parametrize("solver", [rx.NelderMead(), rx.CMAES(), rx.ParticleSwarm()], ids=lambda s: type(s).__name__)
def test_the_derivative_of_the_solution(solver):
    cost = lambda x, b: jnp.sum((x - b) ** 2)
    first = lambda b: rx.minimize(cost, rx.Sphere(3), [1.0, 0, 0], (b,), solver=solver).x[0]
    np.testing.assert_allclose(jax.grad(first)(np.array([1.0, 2, 2])), np.array([8, -2, -2]) / 27, atol=1e-5)


VALLEYS = {
    "smooth": lambda y: jnp.sum((y * np.logspace(0, 3, 6, dtype=y.dtype)) ** 2),
    "l1": lambda y: abs(y * np.logspace(0, 2, 6, dtype=y.dtype)).sum(),
    "cone": lambda y: 100 * jnp.linalg.norm(y[1:]) + y[0] ** 2,
    "curved": lambda y: 10 * abs(y[1] - y[0] ** 2) + y[0] ** 2 + y[2:] @ y[2:],
}


@pytest.mark.parametrize("solver", [rx.NelderMead(), rx.CMAES(), rx.ParticleSwarm()], ids=lambda s: type(s).__name__)
@pytest.mark.slow_for("NelderMead", "ParticleSwarm")
def test_the_floor_of_an_oblique_valley_does_not_pass_for_its_minimum(solver):
    """Across each, a change of x in its last half of the digits outweighs what is left to gain along it."""
    turns = np.stack([orthonormal(seed, 6, 6) for seed in range(20)]).astype("float32")
    cost = lambda x, turn, which: 1 + jax.lax.switch(which, list(VALLEYS.values()), turn @ (x - 0.4))
    solve = lambda *args: rx.minimize(cost, rx.Euclidean(6), np.eye(6, dtype="float32")[0], args, solver=solver)
    solve_all = jax.jit(jax.vmap(solve, (0, None)))
    for which, name in enumerate(VALLEYS):
        result = solve_all(turns, which)
        assert (result.value[result.success] < 1 + 1e-5).all(), name
        if name == "smooth":
            assert result.success.all()
        elif isinstance(solver, rx.CMAES):
            assert (result.value < 1 + 1e-4).all(), name


def test_bad_settings():
    with pytest.raises(ValueError, match="population must be at least 4"):
        rx.CMAES(2)
    with pytest.raises(ValueError, match="radius must lie in"):
        rx.NelderMead(radius=0)


@pytest.mark.slow
def test_minimax_fits_in_float32_end_at_their_best_point():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(100, 10, 4)), rng.normal(size=(100, 10))
    rows = lambda a: np.block([[a, -np.ones((10, 1))], [-a, -np.ones((10, 1))]])
    least = [scipy.optimize.linprog(np.eye(5)[4], rows(m), np.r_[c, -c], bounds=(None, None)).fun for m, c in zip(a, b)]
    cost = lambda x, a, b: abs(a @ x - b).max()
    solve = lambda a, b: rx.minimize(cost, rx.Euclidean(4), np.zeros(4, "float32"), (a, b), solver=rx.CMAES())
    np.testing.assert_allclose(jax.vmap(solve)(a.astype("float32"), b.astype("float32")).value, least, atol=1e-4)
