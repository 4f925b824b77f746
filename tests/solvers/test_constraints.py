"""Constraints, against closed forms, Hock and Schittkowski's minima, and SciPy."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import riemax as rx
from tests.solvers.hock_schittkowski import PROBLEMS
from tests.solvers.problems import MINIMIZERS, orthonormal, symmetric, unit, with_spectrum

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def assert_kkt(result, cost, equalities, inequalities, tol):
    """In a Euclidean space, from the definitions."""
    x, (lam, mu) = result.x, result.multipliers
    terms = jax.grad(cost)(x), lam @ jax.jacobian(equalities)(x), mu @ jax.jacobian(inequalities)(x)
    assert abs(sum(terms)).max() <= tol * max(1, *(abs(term).max() for term in terms))
    assert np.all(mu >= 0) and np.all((mu == 0) | (abs(inequalities(x)) <= tol))
    assert result.violation <= tol


@pytest.mark.parametrize("number", [number if number == 33 else slow(number) for number in PROBLEMS])
def test_hock_and_schittkowski_in_any_units(number):
    p, rng = PROBLEMS[number], np.random.default_rng(number)
    shapes = (), p.equalities(p.x0).shape, p.inequalities(p.x0).shape

    @jax.jit
    def solve(a, b, c):
        constraints = {"equalities": lambda x: b * p.equalities(x), "inequalities": lambda x: c * p.inequalities(x)}
        return rx.minimize(lambda x: a * p.cost(x), rx.Euclidean(len(p.x0)), p.x0, **constraints)

    assert_kkt(solve(*map(np.ones, shapes)), p.cost, p.equalities, p.inequalities, 1e-8)
    for decades in (0, 8, 8, 8):
        units = [10 ** rng.uniform(-decades, decades, shape) for shape in shapes]
        result = solve(*map(np.asarray, units))
        assert result.success, result
        assert result.value / units[0] == pytest.approx(p.minimum, rel=2e-9, abs=1e-14)


def nonnegative_component(a, x0, **options):
    return rx.minimize(lambda x: -x @ a @ x, rx.Sphere(len(a)), x0, inequalities=lambda x: -x, **options)


def local_maxima(a):
    """Each is a positive leading eigenvector of a principal submatrix, which no other entry would raise."""
    for size in range(1, len(a) + 1):
        for support in map(list, itertools.combinations(range(len(a)), size)):
            x = np.zeros(len(a))
            x[support] = np.linalg.eigh(a[np.ix_(support, support)])[1][:, -1]
            x *= np.sign(x.sum())
            if x.min() >= 0 and np.delete(a @ x, support).max(initial=0) <= 0:
                yield x


@pytest.mark.delicate
@pytest.mark.slow_for("float64")
def test_nonnegative_pca_against_enumeration(dtype):
    a, x0 = (np.stack([draw(seed, 6) for seed in range(40)]) for draw in (symmetric, unit))
    results = jax.jit(jax.vmap(nonnegative_component))(a.astype(dtype), x0.astype(dtype))
    assert results.success.all()
    assert results.x.dtype == results.violation.dtype == results.multipliers.inequalities.dtype == dtype
    assert results.multipliers.equalities is None
    for matrix, x in zip(a, np.asarray(results.x)):
        assert min(abs(x - other).max() for other in local_maxima(matrix)) < 1000 * np.finfo(dtype).eps


@pytest.mark.parametrize("method", ["SLSQP", "trust-constr"])
@pytest.mark.slow
def test_against_scipy_in_ambient_coordinates(method):
    target, x0 = 2 * orthonormal(0, 5, 2) + 0.1, orthonormal(0, 5, 2)
    cost = lambda x: jnp.sum((x - target) ** 2 * np.arange(1, 11).reshape(5, 2))
    h, g = lambda x: x[0, 0] + x[1, 1] - 0.1, lambda x: x**2 - 0.36
    result = rx.minimize(cost, rx.Stiefel(5, 2), x0, equalities=h, inequalities=g)

    all_h = lambda x: jnp.append((x.T @ x - np.eye(2))[np.triu_indices(2)], h(x))
    flat = lambda f: jax.jit(lambda z: jnp.ravel(f(z.reshape(5, 2))))
    bound = lambda f, low: scipy.optimize.NonlinearConstraint(flat(f), low, 0, jax.jit(jax.jacobian(flat(f))))
    value_and_grad = jax.jit(jax.value_and_grad(lambda z: cost(z.reshape(5, 2))))
    nearby = np.ravel(result.x + 0.05 * orthonormal(1, 5, 2))  # There are other local minima.
    constraints = bound(all_h, 0), bound(g, -np.inf)
    peer = scipy.optimize.minimize(value_and_grad, nearby, jac=True, method=method, constraints=constraints, tol=1e-12)
    assert result.success and (result.multipliers.inequalities > 0).any()
    np.testing.assert_allclose(result.x.ravel(), peer.x, atol=1e-5)


@functools.cache
def polyhedral(dtype):
    """Minimise `x' q x / 2 + c' x` in three dimensions, with two linear constraints of each kind."""

    @jax.jit
    def solve(p):
        cost, h, g = (
            lambda x, p: x @ p["q"] @ x / 2 + p["c"] @ x,
            lambda x, p: p["a"] @ x - p["b"],
            lambda x, p: p["g"] @ x - p["d"],
        )
        return rx.minimize(cost, rx.Euclidean(3), p["x0"], (p,), equalities=h, inequalities=g)

    zero, none = np.zeros(3), np.zeros((2, 3))
    base = {"q": np.eye(3), "c": zero, "a": none, "b": zero[:2], "g": none, "d": np.ones(2), "x0": zero}
    return lambda **changes: solve({name: np.asarray(a, dtype) for name, a in (base | changes).items()})


E0, E1, E2 = np.eye(3)
SOLVABLE = {
    "redundant": ({"a": [E0 + E1, 2 * (E0 + E1)], "b": [2, 4]}, [1, 1, 0]),
    "redundant-bounds": ({"g": [-E0, -E0], "d": [-1, -1]}, [1, 0, 0]),
    "equality-as-two-bounds": ({"g": [-E0, E0], "d": [-1, 1]}, [1, 0, 0]),
    "far": ({"g": [-E0, E1], "d": [-1e6, 5]}, [1e6, 0, 0]),
    "far-start": ({"a": [E0, E1], "b": [1, 2], "x0": [1e6, -1e6, 1e5]}, [1, 2, 0]),
    "tiny": ({"g": [-E0, E1], "d": [-1e-9, -2e-9]}, [1e-9, -2e-9, 0]),
    "linear": ({"q": np.diag(E2), "c": [1, 1, 0], "g": [-E0 - 2 * E1, -2 * E0 - E1], "d": [-3, -3]}, [1, 1, 0]),
    "maximum-at-a-bound": ({"q": np.diag([-1, 1, 1]), "g": [-E0, E0], "d": [0, 2]}, [2, 0, 0]),
    "concave-across": ({"q": np.diag([-50, 1, 1]), "a": [E0, 0 * E0], "b": [1, 0]}, [1, 0, 0]),
    "corner": ({"q": [[1, 2, 0], [2, 1, 0], E2], "c": -E2, "g": [-E0, -E1], "d": [0, 0], "x0": [1, 2, 0]}, E2),
    "nearly-parallel": ({"a": [E0, E0 + E1 / 128], "b": [1, 1 + 1 / 128]}, [1, 1, 0]),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_awkward_constraints(name, dtype):
    changes, expected = SOLVABLE[name]
    result = polyhedral(dtype)(**changes)
    assert result.success, result
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1000 * np.finfo(dtype).eps * max(map(abs, expected)))


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
@pytest.mark.parametrize("cost", [{}, {"q": np.zeros((3, 3)), "c": E1}], ids=["bounded", "unbounded"])
def test_constraints_that_cannot_be_met(cost, unit, dtype):
    bounds = polyhedral(dtype)(g=unit * np.array([E0, -E0]), d=unit * np.array([1, -3]), **cost)
    assert bounds.status == rx.Status.INFEASIBLE and "try another start" in repr(bounds)
    np.testing.assert_allclose([bounds.x[0], bounds.violation / unit], [2, 1], rtol=1e-5)

    centred = polyhedral(dtype)(g=unit * np.array([-E0, 1000 * E0]), d=unit * np.array([-1, -1000]), **cost)
    assert centred.status == rx.Status.INFEASIBLE

    # The least sum of squares, in the units given.
    planes = polyhedral(dtype)(a=unit * np.array([E0, 2 * E0]), b=unit * np.array([0, 10]), **cost)
    assert planes.status == rx.Status.INFEASIBLE
    np.testing.assert_allclose([planes.x[0], planes.violation / unit], [4, 4], rtol=1e-5)


def test_other_endings(dtype):
    solve = polyhedral(dtype)
    assert solve(q=np.zeros((3, 3)), c=E0, a=[E0 - E1, E2], b=[1, 1]).status == rx.Status.UNBOUNDED
    assert solve(b=[np.nan, 0]).status == rx.Status.NON_FINITE
    assert solve(b=[1, 0]).status == rx.Status.INFEASIBLE  # 0 = 1.
    np.testing.assert_allclose(solve(d=[np.inf, -1], g=[E0, E1]).x, -E1, atol=1e-6)  # An infinite bound is none.


@pytest.mark.slow
def test_a_feasible_start_is_not_lost_to_a_trap_where_the_constraint_is_flat():
    below = lambda x, volume: volume - x.prod()
    solve = jax.jit(lambda x0, v: rx.minimize(lambda x, v: x @ x, rx.Euclidean(3), x0, (v,), inequalities=below))
    for size, volume in [(2, 1.0), (10, 1.0), (100, 1.0), (1, 1e-3), (1, 1e-6)]:
        result = solve(size * np.array([1, 1.1, 1.2]), volume)
        assert result.success and result.value == pytest.approx(3 * volume ** (2 / 3), rel=1e-12)


@pytest.mark.slow
def test_the_can_of_least_area_is_unbounded_only_outside_its_constraints():
    area, g = lambda x, v: 2 * np.pi * x[0] * x.sum(), lambda x, v: (v - np.pi * x[0] ** 2 * x[1], -x)
    solve = jax.jit(lambda x0, v: rx.minimize(area, rx.Euclidean(2), x0, (v,), inequalities=g))
    for size, volume in [(1, 1.0), (2, 1.0), (5, 1.0), (1, 3.3e-4), (0.1, 3.3e-4), (10, 330.0), (20, 330.0)]:
        result = solve(np.full(2, size, float), volume)
        assert result.success and result.value == pytest.approx(3 * (2 * np.pi * volume**2) ** (1 / 3), rel=1e-12)


@pytest.mark.slow
def test_derivatives_where_more_constraints_meet_than_are_needed():
    def corner(target, bounds, twice):
        g = lambda x: (jnp.append(x, x.sum()) - bounds, x[1] - twice, 2 * x[1] - 2 * twice)
        return rx.minimize(lambda x: jnp.sum((x - target) ** 2), rx.Euclidean(2), np.zeros(2), inequalities=g).x[1]

    derivatives = jax.jit(jax.grad(corner, argnums=(0, 1, 2)))
    in_target, in_bounds, _ = derivatives(np.array([2.0, 3]), np.array([1.0, 1, 2]), 5.0)
    np.testing.assert_allclose(in_target, 0, atol=1e-10)
    assert np.isnan(in_bounds).all()  # Which two constraints hold x then depends on the sign of the change.
    np.testing.assert_allclose(derivatives(np.array([2.0, 3]), np.full(3, 9.0), 1.0)[2], 1)


def cap(c, height, **options):
    """The lowest point of the sphere in the direction c, at this height or above."""
    cost, floor = lambda x, c, height: (jnp.dot(c, x), x[1]), lambda x, c, height: {"floor": height - x[0]}
    return rx.minimize(cost, rx.Sphere(3), unit(0, 3), (c, height), inequalities=floor, has_aux=True, **options)


def cap_by_hand(c, height):
    width, rest = jnp.sqrt(1 - height**2), jnp.linalg.norm(c[1:])
    x = jnp.append(height, -width * c[1:] / rest)
    return x, c @ x, x[1], c[0] + rest * height / width


C = np.array([1.0, 3, 4])


@pytest.mark.quick
def test_a_solve_with_hooks_that_pauses_and_meets_new_data():
    whole = cap(C, 0.6, history=True, max_steps=20)
    np.testing.assert_allclose(whole.x, cap_by_hand(C, 0.6)[0], atol=1e-14)
    np.testing.assert_allclose(whole.multipliers.inequalities["floor"], cap_by_hand(C, 0.6)[3], rtol=1e-13)
    assert whole.success and whole.history.value[whole.steps] == whole.value and "violation=" in repr(whole)

    def resume(height, state, steps=20):
        cost, floor = lambda x, c, height: (jnp.dot(c, x), x[1]), lambda x, c, height: {"floor": height - x[0]}
        options = {"inequalities": floor, "has_aux": True, "history": True, "max_steps": steps}
        return rx.minimize(cost, rx.Sphere(3), state, (C, height), **options)

    np.testing.assert_allclose(resume(0.8, whole.state).x, cap_by_hand(C, 0.8)[0], atol=1e-14)
    np.testing.assert_allclose(resume(0.5, whole.state).x, cap_by_hand(C, 0.5)[0], atol=1e-14)
    beyond = resume(1.5, whole.state)
    assert beyond.status == rx.Status.INFEASIBLE
    np.testing.assert_allclose(beyond.violation, 0.5, rtol=1e-12)


@pytest.mark.parametrize("mode", [jax.jacrev, slow(jax.jacfwd)])
def test_derivatives_against_a_closed_form(mode):
    def outputs(c, height):
        result = cap(c, height)
        return result.x, result.value, result.aux, result.multipliers.inequalities["floor"]

    got, expected = (jax.jit(mode(f, argnums=(0, 1)))(C, 0.6) for f in (outputs, cap_by_hand))
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-11)


@pytest.mark.slow
def test_a_second_derivative():
    curvature = lambda f: jax.jit(jax.grad(jax.grad(f)))(0.6)
    np.testing.assert_allclose(curvature(lambda h: cap(C, h).value), curvature(lambda h: cap_by_hand(C, h)[1]))


@pytest.mark.slow
@pytest.mark.parametrize("n", [5, 200])
def test_derivatives_of_a_projection_onto_the_simplex_with_a_redundant_equality(n, dtype):
    y, weights = np.random.default_rng(0).normal(size=(2, n)).astype(dtype)
    constraints = {"equalities": lambda x: jnp.stack([x.sum() - 1, 2 * x.sum() - 2]), "inequalities": lambda x: -x}
    project = lambda y: rx.minimize(lambda x: jnp.sum((x - y) ** 2), rx.Euclidean(n), 0 * y, **constraints).x
    x, pull = jax.vjp(project, y)
    support = x > 1e-5
    np.testing.assert_allclose(x, np.maximum(y - (y[support].sum() - 1) / support.sum(), 0), atol=1e-6)
    expected = support * (weights - weights[support].mean())
    np.testing.assert_allclose(pull(weights)[0], expected, atol=np.finfo(dtype).eps ** 0.6)


@pytest.mark.parametrize("name", [slow(name) for name in MINIMIZERS])
def test_any_inner_solver(name):
    result = cap(C, 0.6, solver=MINIMIZERS[name])
    assert result.success, result
    np.testing.assert_allclose(result.x, cap_by_hand(C, 0.6)[0], atol=1e-13)


@pytest.mark.slow
def test_a_given_tolerance_keeps_its_meaning():
    rough, impossible = cap(C, 0.6, atol=1e-3), cap(C, 0.6, atol=1e-30)
    assert rough.success and rough.steps == 1 and rough.violation < 1e-14
    assert impossible.status == rx.Status.STALLED or impossible.grad_norm == 0


@pytest.mark.slow
def test_complex_equalities_and_one_that_the_manifold_meets_already():
    a = with_spectrum(0, np.arange(1.0, 5))
    lowest, second = np.linalg.eigh(a)[1].T[:2]
    h = lambda x: (lowest @ x, jnp.vdot(x, x).real - 1)
    result = rx.minimize(lambda x: jnp.vdot(x, a @ x).real, rx.Sphere(4, dtype=complex), equalities=h)
    assert result.success and result.multipliers.equalities[0].dtype == complex
    np.testing.assert_allclose([result.value, abs(second @ result.x)], [2, 1], rtol=1e-13)


def test_bad_input():
    solve = functools.partial(rx.minimize, jnp.sum, rx.Sphere(3))
    with pytest.raises(TypeError, match="inequalities must return real floating arrays, which are to be <= 0"):
        solve(inequalities=lambda x: x >= 0)
    with pytest.raises(TypeError, match="equalities must be a function"):
        solve(equalities=[jnp.sum])
    with pytest.raises(TypeError, match="ProximalBundle takes no equalities"):
        solve(equalities=jnp.sum, solver=rx.ProximalBundle())
    with pytest.raises(TypeError, match="ProximalGradient takes no constraints"):
        solve(equalities=jnp.sum, solver=rx.ProximalGradient())
    with pytest.raises(TypeError, match="inner must be a solver of smooth costs"):
        rx.AugmentedLagrangian(rx.Newton())


@pytest.mark.slow
def test_a_constraint_that_depends_on_the_representative():
    with pytest.raises(ValueError, match="depends on the representative"):
        rx.minimize(lambda x: jnp.sum(x[0] ** 2), rx.Grassmann(4, 2), inequalities=lambda x: -x)


def test_an_inequality_may_bind_with_a_force_of_any_size(dtype):
    """Some of these multipliers are lost in rounding, some are clear, and some lie between."""
    forces = np.geomspace(np.finfo(dtype).eps, 1, 200).astype(dtype)
    corner = np.array([0.7, -1.3, 0.4], dtype)
    normal = np.array([0.6, 0.8, 0], dtype)
    excess = lambda x: normal @ (x - corner)

    def solve(force):
        cost = lambda x: jnp.sum((np.array([1, 1, 5], dtype) * (x - corner)) ** 2) - force * excess(x)
        return rx.minimize(cost, rx.Euclidean(3), corner + 0.1, inequalities=excess)

    sols = jax.jit(jax.vmap(solve))(forces)
    assert sols.success.all(), forces[~sols.success]
    np.testing.assert_allclose(np.asarray(sols.x) - corner, 0, atol=np.finfo(dtype).eps ** 0.5)
