"""One suite over every manifold, metric and retraction.

The identities are those of `rx.check_manifold` and its kin, which tests/diagnostics shows to catch planted faults. Here
they must hold to rounding. The tests of a case run one after another and share its compiled operations.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import riemax as rx
from riemax._core import tree
from tests.manifolds.cases import CASES, RETRACTIONS, gaussian

# Each shares its formulas with a case that stays.
pytestmark = pytest.mark.slow_for(
    *("affine-complex", "spectrahedron-complex", "tucker-complex", "tensor-train-complex", "fixed-rank-complex"),
    *("stereographic-flat", "generalized-stiefel", "stiefel-complex"),
)
QUICK = ("stiefel",)
SOLVED = ("sphere", "spd", "simplex", "hyperboloid")  # A solve on each of the others is a slow test.
# Geodesics that meet a boundary, or a cut locus that depends on the point, after a short way.
BOUNDED = ("simplex", "spd-bures-wasserstein", "fixed-rank-psd", "spectrahedron", "spectrahedron-complex")
FLAT = ("euclidean", "symmetric", "skew-hermitian", "affine", "affine-complex", "stereographic-flat")
NONCOMPACT = (*FLAT, "positive", *(name for name in CASES if name.startswith("spd")))
HYPERBOLIC = ("poincare-ball", "hyperboloid", "curved-ball", "curved-hyperboloid")
EPS = np.finfo(float).eps
ULPS = 200


def flat(v):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(v)])


def assert_close(actual, expected, tol=ULPS * EPS):
    assert np.linalg.norm(flat(actual) - flat(expected)) <= tol * max(np.linalg.norm(flat(expected)), 1)


def assert_passes(report, eps=EPS):
    assert report.passed, report
    assert max(report.defects.values()) <= ULPS * eps, report


def single(v):
    return jax.tree.map(lambda a: np.asarray(a, "complex64" if a.dtype.kind == "c" else "float32"), v)


@functools.cache
def sample(name):
    """Two points and a unit tangent vector at the first, on the host."""
    manifold = CASES[name].manifold
    # This generator compiles faster than the default one.
    x, y = (manifold.random_point(jax.random.key(seed, impl="rbg")) for seed in (1, 2))
    v = jax.device_get(manifold.project(x, gaussian(3, x)))
    return *jax.device_get((x, y)), tree.scale(1 / float(manifold.norm(x, v)), v)


@pytest.fixture(scope="module", params=[pytest.param(n, marks=[pytest.mark.quick] * (n in QUICK)) for n in CASES])
def name(request):
    yield request.param
    # The programs of all cases together take gigabytes.
    jax.clear_caches()


def test_operations_agree(name):
    case = CASES[name]
    report = rx.check_manifold(case.manifold, sample(name)[0])
    assert_passes(report)
    assert report.slope > case.order + 0.9
    assert ("exp retraces its path" in report.defects) == ("exp" in case.formulas)
    assert ("log inverts exp" in report.defects) == ("log" in case.formulas)
    assert ("parallel transport does not turn" in report.defects) == ("parallel" in case.formulas)


def test_derivatives_match_taylor_expansions(name):
    case, (x, y, _) = CASES[name], sample(name)
    gradient, hessian = (check(case.cost, case.manifold, x, (y,)) for check in (rx.check_gradient, rx.check_hessian))
    assert_passes(gradient)
    assert_passes(hessian)
    assert gradient.slope == pytest.approx(2, abs=0.1)
    # The cost is quadratic on a flat manifold. Elsewhere its cubic term may be small, so that the next one shows.
    assert hessian.slope == np.inf if name in FLAT else 2.9 < hessian.slope < 4


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.quick if n in QUICK else [pytest.mark.slow] * (n not in SOLVED)) for n in CASES],
)
@pytest.mark.gpu
def test_trust_regions_find_the_answer(name):
    """In float32, so that it also covers the Hessians of that precision."""
    case, (x, _, v) = CASES[name], sample(name)
    start, target = single((case.manifold.retract(x, tree.scale(0.5, v)), x))
    solution = jax.device_get(rx.minimize(case.cost, case.manifold, start, (target,)))
    assert solution.success
    assert solution.steps <= 15
    assert solution.value.dtype == "float32"
    assert solution.value < 1e-8


def test_any_step_is_safe(name):
    manifold, (x, _, v) = CASES[name].manifold, sample(name)
    for size in (1e-30, 1, 30, 1e4) if name.startswith("spd") else (1e-30, 1, 1e4, 1e12):
        assert manifold.contains(manifold.retract(x, tree.scale(size, v))), size
    assert not manifold.contains(tree.scale(np.nan, x))


def test_distances_keep_their_accuracy(name):
    case, (x, y, v) = CASES[name], sample(name)
    manifold = case.manifold
    if "log" not in case.formulas:
        with pytest.raises(NotImplementedError, match="no formula for `dist`"):
            manifold.dist(x, y)
        return
    far = 0.3 if name in BOUNDED else 10 if name in NONCOMPACT + HYPERBOLIC else 1.4
    for size in (1e-12, 1e-6, far):
        end = manifold.exp(x, tree.scale(size, v))
        # Storing the end moves it by an ulp, which is no fault of `dist`; far out, an ulp is a long way.
        tol = 30 * EPS * (np.exp(size) if size == 10 else 1)
        assert abs(float(manifold.dist(x, end)) - size) <= tol
        assert abs(float(manifold.dist(end, x)) - size) <= tol
        assert_close(manifold.log(x, end), tree.scale(size, v), tol)
    if np.isfinite(manifold.dist(x, y)):
        assert_close(manifold.norm(x, manifold.log(x, y)), manifold.dist(x, y))
        assert_close(manifold.dist(manifold.exp(x, manifold.log(x, y)), y), 0)


@pytest.mark.gpu
def test_float32_under_vmap_and_grad(name):
    """A batch in float32 repeats the single float64 results, and reverse mode gives the known derivatives."""
    case, (x, y, v) = CASES[name], sample(name)
    manifold = case.manifold

    def operations(manifold, x, v, y):
        end = manifold.retract(x, v)
        results = [end, manifold.transport(x, end, v), manifold.norm(x, v), manifold.egrad_to_rgrad(x, y)]
        return results + ([manifold.log(x, end)] if "log" in case.formulas else []), manifold.contains(end)

    def batched(manifold, x, v, y):
        # A zero step has the identity for its derivative, and half the squared distance has the gradient -log.
        move = manifold.exp if "exp" in case.formulas else manifold.retract
        pulled = tree.conj(jax.grad(lambda w: tree.dot(y, move(x, w)))(tree.zeros_like(v)))
        slopes = [tree.dot(pulled, v) - tree.dot(y, v)]
        if "log" in case.formulas:
            end = manifold.retract(x, v)
            gradient = rx.grad(lambda p: manifold.dist(p, end) ** 2 / 2, manifold)(x)
            slopes.append(tree.add(gradient, manifold.log(x, end)))
        return *operations(manifold, x, v, y), slopes

    steps = [tree.scale(size, v) for size in (0.25, 0)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *steps)
    outputs = jax.jit(jax.vmap(batched, (None, None, 0, None)))(manifold, *single((x, stacked, y)))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(outputs)} <= {"float32", "complex64", "bool"}
    tol = ULPS * np.finfo("float32").eps
    for i, step in enumerate(steps):
        results, inside, zeros = jax.tree.map(lambda a, i=i: np.asarray(a)[i], outputs)
        assert inside
        for actual, expected in zip(results, operations(manifold, x, step, y)[0]):
            assert_close(actual, expected, tol)
        assert_close(flat(zeros), 0 * flat(zeros), tol)


def some_by_default(*names, among=CASES):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in names)) for name in among]


@pytest.mark.parametrize("name", some_by_default("sphere", "product"))
def test_batch_axes_broadcast(name, dtype):
    """Each operation on a column and a row of arguments gives the table of its single results."""
    case, (x, y, v) = CASES[name], sample(name)
    manifold, convert = case.manifold, single if dtype == "float32" else lambda a: a
    x, y, v, near, nearer = convert((x, y, v, *(manifold.retract(x, tree.scale(size, v)) for size in (0.2, 0.1))))
    xs, ys, vs = (x, near), (x, near, nearer), tuple(tree.scale(size, v) for size in (0, 0.1, 0.2))
    stack = lambda trees: jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
    column = jax.tree.map(lambda a: a[:, None], stack(xs))
    operations = {
        "project": vs,
        "norm": vs,
        "egrad_to_rgrad": vs,
        "retract": vs,
        **({"exp": vs} if "exp" in case.formulas else {}),
        **({"log": ys, "dist": ys} if "log" in case.formulas else {}),
    }
    tol = ULPS * np.finfo(dtype).eps
    for operation, others in operations.items():
        method = getattr(manifold, operation)
        assert_close(method(column, stack(others)), stack([stack([method(a, b) for b in others]) for a in xs]), tol)
    for operation in ("transport", "parallel_transport")[: 1 + ("parallel" in case.formulas)]:
        method = getattr(manifold, operation)
        assert_close(method(x, stack(ys), v), stack([method(x, end, v) for end in ys]), tol)
    assert_close(manifold.nearest(stack(ys)), stack(ys), tol)
    assert manifold.contains(stack([x, tree.scale(np.nan, x), y])).tolist() == [True, False, True]


WITH_LOG = [name for name, case in CASES.items() if "log" in case.formulas]
WITH_PARALLEL = [name for name, case in CASES.items() if "parallel" in case.formulas]


def end_of_a_long_geodesic(name):
    """Its velocity, and its end: on a quotient, in other arrays than the geodesic arrives with."""
    manifold, (x, _, v) = CASES[name].manifold, sample(name)
    step = tree.scale(0.3 if name in BOUNDED else 1, v)
    y = manifold.exp(x, step)
    other = manifold._another_representative(y)
    return step, y if other is None else other


@pytest.mark.parametrize("name", some_by_default("grassmann", "hyperboloid", among=WITH_LOG))
def test_geodesics_divide_the_distance(name, dtype):
    manifold, x, (step, y) = CASES[name].manifold, sample(name)[0], end_of_a_long_geodesic(name)
    length, shares = manifold.norm(x, step), np.array([-0.2, 0, 0.3, 1])
    x, y = single((x, y)) if dtype == "float32" else (x, y)
    path, tol = manifold.geodesic(x, y, shares), ULPS * np.finfo(dtype).eps
    assert manifold.contains(path).all() and tree.eps(path) == np.finfo(dtype).eps
    assert_close(manifold.dist(x, path), abs(shares) * length, tol)
    assert_close(manifold.dist(path, y), (1 - shares) * length, tol)


@pytest.mark.parametrize("name", some_by_default("grassmann", "spd", among=WITH_PARALLEL))
def test_parallel_transport_solves_its_differential_equation(name):
    case, x, (step, y) = CASES[name], sample(name)[0], end_of_a_long_geodesic(name)
    manifold = case.manifold
    u = manifold.project(x, gaussian(4, x))
    start, unravel = tree.ravel_real(u)

    @jax.jit
    def rate(t, entries):
        """Parallel: no covariant derivative. Tangent: the normal part follows that of a projected vector."""
        here, velocity = jax.jvp(lambda t: manifold.exp(x, tree.scale(t, step)), (t,), (1.0,))
        w, dw = jax.jvp(lambda point: manifold.project(point, unravel(entries)), (here,), (velocity,))
        return tree.ravel_real(tree.sub(dw, manifold.connection(here, velocity, w, dw)))[0]

    path = scipy.integrate.solve_ivp(lambda t, w: rate(float(t), w), (0, 1), start, "DOP853", rtol=1e-12, atol=1e-13)
    velocity_of = lambda point, v: jax.jvp(case.embed, (point,), (v,))[1]
    expected = velocity_of(manifold.exp(x, step), unravel(path.y[:, -1]))
    assert_close(velocity_of(y, manifold.parallel_transport(x, y, u)), expected, 1e-10)

    rough = manifold.parallel_transport(*single((x, y, u)))
    assert tree.eps(rough) == np.finfo("float32").eps
    assert_close(rough, manifold.parallel_transport(x, y, u), ULPS * np.finfo("float32").eps)


@pytest.mark.parametrize("name", some_by_default("sphere", "rotations", among=WITH_LOG))
def test_derivatives_where_the_ends_coincide(name):
    """There a geodesic moves by the share t of its end, and transport does not change a length."""
    case, (x, y, v) = CASES[name], sample(name)
    manifold = case.manifold

    @jax.jit
    def slopes(x, v, y):
        slope = lambda fn: tree.dot(tree.conj(jax.grad(fn)(x)), v)
        found = [slope(lambda end: tree.dot(y, manifold.geodesic(x, end, 0.25))) - tree.dot(y, v) / 4]
        if "parallel" in case.formulas:
            found.append(slope(lambda end: manifold.norm(end, manifold.parallel_transport(x, end, v))))
        return jnp.stack(found)

    assert_close(slopes(x, v, y), 0)


@pytest.mark.parametrize("variant", RETRACTIONS)
@pytest.mark.gpu
def test_other_retractions(variant):
    geometry, manifold, order = RETRACTIONS[variant]
    x, y, v = sample(geometry)
    report = rx.check_retraction(manifold, x, order=order)
    assert_passes(report)
    assert (report.slope > 2.9) == (order == 2)

    def differentiate(v):
        end, pull = jax.vjp(lambda w: manifold.retract(single(x), w), v)
        return end, tree.conj(pull(tree.conj(single(y)))[0])

    ends, pulled = jax.device_get(jax.jit(jax.vmap(differentiate))(single(np.stack([0.25 * v, 0 * v]))))
    tol = ULPS * np.finfo("float32").eps
    assert ends.dtype == single(x).dtype
    assert_close(ends, [manifold.retract(x, 0.25 * v), x], tol)
    assert_close(np.vdot(pulled[1], v).real, np.vdot(y, v).real, tol)
    assert jnp.isfinite(pulled).all()
