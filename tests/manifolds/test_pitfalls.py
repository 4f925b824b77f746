"""Inputs on which geometry is known to go wrong: long runs, huge steps, cut loci and repeated eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import riemax as rx
from riemax._linalg.matrix_functions import logm
from tests.manifolds.cases import CASES, RETRACTIONS, gaussian
from tests.optim.support import equations

KEY = jax.random.key(0)


def frame(n, p, dtype=float, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(n, p)))[0].astype(dtype)


def departure(x):
    """How far the columns are from orthonormal, in ulps."""
    wide = np.asarray(x, float)
    return abs(wide.swapaxes(-1, -2) @ wide - np.eye(x.shape[-1])).max() / np.finfo(x.dtype).eps


def traced(manifold, operations):
    """The equations of some operations and of a Hessian product, on abstract arrays."""
    x = jax.eval_shape(lambda: manifold.random_point(KEY))
    cost = lambda x: sum(jnp.sum(abs(leaf) ** 4) for leaf in jax.tree.leaves(x))
    run = lambda x, v: ([getattr(manifold, name)(x, v) for name in operations], rx.hvp(cost, manifold)(x, v))
    program = jax.make_jaxpr(run)(x, x).jaxpr
    return [*equations(program), *equations(program, on_cpu=False)]


@pytest.mark.quick
def test_points_do_not_drift(dtype):
    sphere = rx.Sphere(5, retraction="exp")
    walk = lambda x, a: (sphere.retract(x, sphere.project(x, a)), None)
    steps = gaussian(0, np.zeros((1000, 5), dtype))
    end = jax.jit(lambda x: jax.lax.scan(walk, x, steps)[0])(np.eye(5, dtype=dtype)[0])
    assert departure(np.asarray(end)[:, None]) <= 4


def test_fixed_rank_factors_stay_orthonormal(dtype):
    manifold = rx.FixedRank(6, 5, 3)
    # Repeated singular values, too.
    x = (frame(6, 3, dtype), np.eye(3, dtype=dtype), frame(5, 3, dtype, 1))
    a, b = (gaussian(0, np.zeros(n, dtype)) for n in (6, 5))
    first = np.eye(3, dtype=dtype)[0]
    rank_one = (np.outer(a - x[0] @ (x[0].T @ a), first), 0 * x[1], 0 * x[2])
    both_sides = (*rank_one[:2], np.outer(b - x[2] @ (x[2].T @ b), first))
    for v in (rank_one, both_sides):
        for size in (0, 1, 1e6):
            left, s, right = jax.device_get(manifold.retract(x, tuple(size * part for part in v)))
            assert max(departure(left), departure(right)) <= 20
            assert np.isfinite(s).all()
    left, s, right = jax.device_get(manifold.retract(x, rank_one))
    np.testing.assert_allclose(left @ s @ right.T, (x[0] + rank_one[0]) @ x[2].T, atol=20 * np.finfo(dtype).eps)


def test_fixed_rank_hessian_at_repeated_singular_values():
    case = CASES["fixed-rank"]
    x = (frame(5, 2), np.eye(2), frame(4, 2))
    # The second term is the squared norm only as long as U and V are orthonormal.
    cost = lambda x, y: case.cost(x, y) + jnp.sum(x[1] ** 2) ** 2
    assert rx.check_hessian(cost, case.manifold, x, (gaussian(0, x),)).slope == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("retraction", ["qr", "polar", "cayley", "exp"])
def test_huge_stiefel_steps(retraction):
    manifold = rx.Stiefel(6, 3, retraction=retraction)
    x = frame(6, 3, "float32")
    a = gaussian(1, x)
    directions = np.stack([a, np.outer(a[:, 0], np.ones(3, "float32"))])
    tangents = directions - x @ (x.T @ directions + directions.swapaxes(1, 2) @ x) / 2
    flat = directions[1] - x @ (x.T @ directions[1])
    for size in (1, 1e2, 1e4) if retraction == "exp" else (1, 1e2, 1e4, 1e8, 1e15):
        for v in (*tangents, flat):
            assert departure(manifold.retract(x, size * v)) <= 20, size


def test_own_points_are_members():
    spd = rx.SPD(256)
    assert spd.contains(spd.random_point(KEY, "float32"))
    hyperboloid = rx.Hyperboloid(3)
    origin, v = np.float32([1, 0, 0]), np.float32([0, 0.6, 0.8])
    far = hyperboloid.exp(origin, 30 * v)
    assert hyperboloid.contains(far)
    assert hyperboloid.dist(origin, far) == pytest.approx(30, rel=1e-6)
    assert not hyperboloid.contains(np.asarray(far) * np.float32([1.01, 1, 1]))


@pytest.mark.parametrize(
    ("manifold", "x", "y", "length"),
    [
        (rx.Sphere(3), np.eye(3)[0], -np.eye(3)[0], np.pi),
        (rx.Projective(3), np.eye(3)[0], np.eye(3)[1], np.pi / 2),
        (rx.ComplexCircle(1), np.ones(1, complex), -np.ones(1, complex), np.pi),
        (rx.Grassmann(4, 2), np.eye(4)[:, :2], np.eye(4)[:, 2:], np.pi / 2**0.5),
        (rx.SpecialOrthogonal(3), np.eye(3), np.diag([1.0, -1, -1]), np.pi * 2**0.5),
        (rx.SpecialOrthogonal(4), frame(4, 4) @ frame(4, 4), -frame(4, 4) @ frame(4, 4), 2 * np.pi),
        (rx.Unitary(2), np.eye(2, dtype=complex), np.diag([-1, 1j]), np.pi * 1.25**0.5),
    ],
    ids=lambda value: repr(value) if isinstance(value, rx.Manifold) else "",
)
def test_logarithm_at_the_cut_locus(manifold, x, y, length):
    def measure(x, y):
        v = manifold.log(x, y)
        return v, manifold.project(x, v), manifold.dist(x, y), manifold.dist(manifold.exp(x, v), y)

    v, projected, distance, miss = jax.jit(measure)(x, y)
    assert v.dtype == x.dtype
    np.testing.assert_allclose(projected, v, atol=1e-14)
    np.testing.assert_allclose([np.linalg.norm(v), distance, miss], [length, length, 0], atol=1e-13)


def test_distance_between_nearly_opposite_points():
    x, y = np.array([1.0, 0, 0]), np.array([-1, 1e-10, 0])
    assert rx.Sphere(3).dist(x, y) == pytest.approx(np.pi - 1e-10, abs=1e-15)
    np.testing.assert_allclose(rx.Sphere(3).log(x, y), [0, np.pi - 1e-10, 0], atol=1e-15)


def test_a_solve_stays_in_its_component():
    manifold, target = rx.Orthogonal(3), np.diag([-1.0, 1, 1])
    start = scipy.linalg.expm(np.cross(np.eye(3), [0.3, 0.2, 0.1]))
    cost = lambda x: jnp.sum((x - target) ** 2)
    assert rx.minimize(cost, manifold, start).value == pytest.approx(4, abs=1e-12)
    assert rx.minimize(cost, manifold, start @ target).value == pytest.approx(0, abs=1e-12)
    assert manifold.dist(start, target) == np.inf


def test_a_minimum_at_a_vertex_is_approached():
    costs = gaussian(0, np.eye(8))
    solution = rx.minimize(lambda x: jnp.sum(costs * x), rx.DoublyStochastic(8), np.full((8, 8), 1 / 8))
    assert solution.success
    assert solution.value == pytest.approx(costs[scipy.optimize.linear_sum_assignment(costs)].sum(), abs=1e-13)


def test_hessian_of_a_linear_cost_is_all_curvature():
    a, q = gaussian(0, np.eye(3)), scipy.linalg.expm(np.cross(np.eye(3), [1, 0.5, 2]))
    report = rx.check_hessian(lambda q: jnp.trace(a @ q), rx.SpecialOrthogonal(3), q)
    assert report.slope == pytest.approx(3, abs=0.1)
    assert report.defects["Hessian is symmetric"] < 1e-14


@pytest.mark.parametrize(
    "manifold",
    [
        *(rx.Stiefel(50_000, 10, retraction=r, metric="canonical") for r in ("qr", "exp")),
        *(rx.Stiefel(50_000, 10, retraction=r) for r in ("polar", "cayley", "exp")),
        rx.Grassmann(50_000, 10, retraction="exp"),
        rx.FixedRank(50_000, 50_000, 10),
        rx.Elliptope(50_000, 10),
    ],
    ids=repr,
)
def test_tall_matrices_form_no_square_one(manifold):
    sizes = [v.aval.size for equation in traced(manifold, ["retract", "project"]) for v in equation.outvars]
    assert max(sizes) <= 2 * 50_000 * 10


def test_products_ask_for_full_precision():
    others = [RETRACTIONS[name][1] for name in ("stiefel-polar", "stiefel-cayley", "orthogonal-givens", "spd-exp")]
    for manifold in [rx.Stiefel(512, 64), *others, *(case.manifold for case in CASES.values())]:
        products = [e for e in traced(manifold, ["retract", "egrad_to_rgrad"]) if e.primitive.name == "dot_general"]
        assert {e.params["precision"] for e in products} <= {(jax.lax.Precision.HIGHEST,) * 2}, manifold


def test_batched_default_retraction_has_no_qr_and_no_branch():
    manifold, batch = rx.Stiefel(64, 8), jax.ShapeDtypeStruct((10_000, 64, 8), "float32")
    used = {e.primitive.name for e in equations(jax.make_jaxpr(manifold.retract)(*[np.zeros((64, 8))] * 2).jaxpr)}
    assert "cholesky" in used
    assert not used & {"qr", "geqrf", "svd", "eigh", "cond"}
    exported = jax.export.export(jax.jit(jax.vmap(manifold.retract)), platforms=["cuda"])(batch, batch)
    assert exported.out_avals[0].shape == batch.shape


@pytest.mark.quick
def test_logm_at_repeated_eigenvalues():
    e = np.array([[1.0, 2, 0], [2, -1, 3], [0, 3, 4]])
    gradient, change = jax.jit(lambda x: jax.jvp(jax.grad(lambda x: logm(x).sum()), (x,), (e,)))(np.eye(3))
    ones = np.ones((3, 3))
    np.testing.assert_allclose(gradient, ones, atol=1e-14)
    # From log(I + E) = E - E^2 / 2 + ...
    np.testing.assert_allclose(change, -(e @ ones + ones @ e) / 2, atol=1e-13)


@pytest.mark.parametrize("name", ["sphere", "grassmann", "rotations", "spd", "poincare-ball", "hyperboloid"])
def test_squared_distance_between_equal_points(name):
    manifold = CASES[name].manifold

    def derivatives(x, a):
        v, cost = manifold.project(x, a), lambda p: manifold.dist(p, x) ** 2
        return rx.grad(cost, manifold)(x), rx.hvp(cost, manifold)(x, v) - 2 * v

    special = {"spd": np.eye(3), "rotations": np.eye(3), "grassmann": np.eye(5, 2), "poincare-ball": np.zeros(5)}
    x = special[name] if name in special else manifold.random_point(KEY)
    np.testing.assert_allclose(jax.jit(derivatives)(x, gaussian(0, x)), 0, atol=1e-13)


def test_rotation_logarithm_near_zero_and_half_turns():
    manifold = rx.SpecialOrthogonal(3)
    axis = np.cross(np.eye(3), np.array([1, 2, 2]) / 3)
    log = jax.jit(lambda y: jax.jvp(lambda y: manifold.log(np.eye(3), y), (y,), (y @ axis,)))
    for angle in (0, 1e-9, 2, np.pi - 1e-6):
        value, derivative = log(scipy.linalg.expm(angle * axis))
        np.testing.assert_allclose(value, angle * axis, atol=1e-14)
        # At a distance d from the half turn, the problem's condition number is 1 / d.
        np.testing.assert_allclose(derivative, axis, atol=1e-14 / (np.pi - angle))


@pytest.mark.quick
def test_complex_derivatives_are_conjugated_once():
    manifold, cost = rx.Euclidean(dtype=complex), lambda z: abs(z) ** 2
    assert complex(rx.grad(cost, manifold)(1 + 2j)) == pytest.approx(2 + 4j)
    assert complex(rx.hvp(cost, manifold)(1 + 2j, 3 - 1j)) == pytest.approx(6 - 2j)


def test_manifolds_that_hold_arrays_are_rebuilt_and_batched():
    b = np.stack([np.diag([1.0, 4, 9]), np.diag([1.0, -1, 1])])
    batch = jax.vmap(lambda b: rx.GeneralizedStiefel(3, 1, b))(b)
    assert jax.tree.leaves(jax.tree.map(lambda _: "placeholder", batch)) == ["placeholder"]
    inside = jax.vmap(lambda manifold: manifold.contains(np.array([[0], [0.5], [0]])))(batch)
    assert inside.tolist() == [True, False]


@pytest.mark.parametrize("manifold", [rx.PoincareBall(3), rx.Hyperboloid(4), rx.Positive(3)], ids=repr)
def test_transport_is_parallel_where_the_manual_says_so(manifold, dtype):
    x = manifold.random_point(jax.random.key(0), dtype)
    u, v = (manifold.random_tangent(jax.random.key(seed), x) for seed in (1, 2))

    @jax.jit
    def covariant_derivative(t):
        carried = lambda t: (y := manifold.exp(x, t * u), manifold.transport(x, y, v))
        (y, w), (velocity, dw) = jax.jvp(carried, (t,), (jnp.ones_like(t),))
        return manifold.norm(y, manifold.connection(y, velocity, w, dw)), manifold.norm(y, w)

    for t in np.array([0.1, 1, 2], dtype):
        np.testing.assert_allclose(covariant_derivative(t), (0, 1), atol=1000 * np.finfo(dtype).eps)
