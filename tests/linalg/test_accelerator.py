"""The forms that only an accelerator runs, run here on whichever device there is."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize

import riemax as rx
from riemax._jax import seldom
from riemax._linalg.matrix_functions import expm
from riemax._linalg.svd import polar_factor, pseudoinverse, thin_svd
from tests.manifolds.cases import CASES, gaussian
from tests.native.support import running_on
from tests.optim.support import frame, normal
from tests.subproblem import oracle

slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture(autouse=True, scope="module")
def as_on_an_accelerator():
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax.lax, "platform_dependent", lambda *operands, cpu, default: default(*operands))
        patch.setitem(seldom._CHUNK_ENTRIES, "cpu", 2**12)  # Several instances in each of several chunks.
        yield
    jax.clear_caches()


@pytest.mark.parametrize("retraction", ["qr", slow("polar"), slow("cayley"), slow("exp")])
@pytest.mark.parametrize("shape", [(40, 7), slow((6, 5)), slow((300, 130)), slow((64, 64))])
def test_steps_of_any_length_and_rank_stay_orthonormal(retraction, shape, dtype):
    stiefel, x = rx.Stiefel(*shape, retraction=retraction), frame(0, shape, dtype)
    n, p = shape
    directions = normal(1, shape), np.outer(normal(2, n), np.ones(p)), normal(3, shape) * np.logspace(-9, 0, p)
    for direction in directions:
        v = stiefel.project(x, direction.astype(dtype))
        for length in 10.0 ** np.arange(-2, 4 if retraction == "exp" else 20):  # Longer ones overflow `expm`.
            y = stiefel.retract(x, float(length) * v)
            assert y.dtype == dtype and stiefel.contains(y), length


@pytest.mark.parametrize("length", [0.1, 1e3, 1e9])
def test_three_passes_give_the_q_factor(length):
    stiefel, x = rx.Stiefel(40, 7), frame(0, (40, 7))
    v = length * stiefel.project(x, normal(1, (40, 7)))
    q, r = np.linalg.qr(x + v)
    np.testing.assert_allclose(stiefel.retract(x, v), q * np.sign(np.diag(r)), atol=1e-13)


@pytest.mark.parametrize("shape", [(50, 40), slow((9, 4)), slow((4, 9)), slow((40, 40))])
@pytest.mark.parametrize("kind", ["float64", slow("float32"), slow("complex128")])
@pytest.mark.gpu
def test_thin_svd_at_every_rank(shape, kind):
    k, eps = min(shape), np.finfo(kind).eps
    left, right = frame(0, (shape[0], k)), frame(1, (shape[1], k)) * (1j if "complex" in kind else 1)
    decompose = jax.jit(thin_svd)
    for values in (np.ones(k), np.logspace(0, -20, k), 1.0 * (np.arange(k) < 2), np.zeros(k)):
        a = ((left * values) @ right.T).astype(kind)
        u, s, vh = map(np.asarray, decompose(a))
        np.testing.assert_allclose(s, values, atol=100 * eps)
        np.testing.assert_allclose((u * s) @ vh, a, atol=100 * eps)
        np.testing.assert_allclose([u.conj().T @ u, vh @ vh.conj().T], [np.eye(k)] * 2, atol=100 * eps)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(9, 4), (50, 40)])
def test_factors_and_their_derivatives(shape):
    a, da = normal(0, shape), normal(1, shape)
    truncated = lambda svd: lambda a: (lambda u, s, vh: (u[:, :2] * s[:2]) @ vh[:2])(*svd(a))
    twice = lambda a: jnp.vstack([a.T, a.T])
    pairs = [
        (polar_factor, lambda a: scipy.linalg.polar(a)[0]),
        (
            lambda a: pseudoinverse(twice(a), 1e-13),
            lambda a: np.linalg.pinv(twice(a), 1e-13),
        ),
        (truncated(thin_svd), truncated(np.linalg.svd)),
        (lambda a: expm(a.T @ a / 10), lambda a: scipy.linalg.expm(a.T @ a / 10)),
    ]
    for ours, peer in pairs:
        value, slope = jax.jit(lambda a, f=ours: jax.jvp(f, (a,), (da,)))(a)
        size = abs(peer(a)).max()
        np.testing.assert_allclose(value, peer(a), atol=1e-11 * size)
        np.testing.assert_allclose(slope, (peer(a + 1e-6 * da) - peer(a - 1e-6 * da)) / 2e-6, atol=1e-6 * size)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_solve_on_every_manifold(name):
    case = CASES[name]
    manifold, target = case.manifold, case.manifold.random_point(jax.random.key(0))
    v = manifold.project(target, gaussian(1, target))
    x0 = manifold.retract(target, jax.tree.map(lambda a: a * 0.1 / manifold.norm(target, v), v))
    sol = rx.minimize(case.cost, manifold, x0, (target,), atol=1e-10)
    assert sol.success and sol.steps <= 12
    chex.assert_trees_all_close(case.embed(sol.x), case.embed(target), atol=1e-8)


@pytest.mark.parametrize(("solve", "kind"), [(rx.btrs, "float32"), slow(rx.btrs, "float64"), slow(rx.trs, "float64")])
@pytest.mark.gpu
def test_lanczos_by_blocks_and_multisection(solve, kind):
    """Easy, almost hard and hard problems, with more steps than one block has rows."""
    vectors, values = frame(0, (60, 60)), np.concatenate([[-1.0], np.linspace(-0.9, 1, 59)])
    a = (vectors * values) @ vectors.T
    a = (a + a.T) / 2
    b = np.stack([vectors @ np.concatenate([[first], normal(1, 59) / 100]) for first in (1, 1e-4, 1e-9, 0)])
    sol = jax.vmap(lambda b: solve(a.astype(kind), b, method=rx.subproblem.Lanczos()))(b.astype(kind))
    assert sol.success.all() and sol.matvecs.max() > 32
    optima = [oracle.optimum(a, row)[0] for row in b]
    np.testing.assert_allclose(sol.value, optima, atol=1e-5 if kind == "float32" else 1e-12)


@pytest.mark.parametrize(("n", "count"), [(3, 3000), slow(8, 3000), slow(20, 1000), (37, 200), slow(130, 50)])
def test_dense_subproblems(n, count, dtype):
    rng = np.random.default_rng(n)
    problems = zip(oracle.awkward(rng, count, n), oracle.structured(rng, n))
    a, b, radius = (np.concatenate(parts, dtype=dtype) for parts in problems)
    with running_on("plain"):
        oracle.assert_solved(jax.jit(jax.vmap(rx.trs))(a, b, radius), a, b, radius, ball=True)


def test_lanczos_on_the_symmetric_part():
    (a, _), (b, _) = oracle.from_rounded_products(np.random.default_rng(0), 2, 70)
    oracle.assert_solved(rx.btrs(a, b, method=rx.subproblem.Lanczos()), (a.astype(float) + a.T) / 2, b, 1.0, False)


@pytest.mark.gpu
@pytest.mark.parametrize("shape", [(30, 4), slow((4, 30)), slow((50, 40))])
def test_the_nuclear_norm_and_its_gradient(shape, dtype):
    a = normal(0, (3, *shape)).astype(dtype)
    u, values, vt = np.linalg.svd(a.astype(float), full_matrices=False)
    value, gradient = jax.jit(jax.value_and_grad(rx.penalties.Nuclear(1.0).value))(a)
    np.testing.assert_allclose(value, values.sum(), rtol=100 * np.finfo(dtype).eps)
    np.testing.assert_allclose(gradient, u @ vt, atol=1000 * np.finfo(dtype).eps)


@pytest.mark.gpu
@pytest.mark.slow_for("float64")
def test_a_batch_of_fits_with_a_redundant_unknown(dtype):
    basis, targets = normal(0, (40, 3)) @ normal(1, (3, 4)) * [1, 1e3, 1e-3, 1], normal(2, (5, 40))
    fit = lambda y: rx.least_squares(lambda x: basis.astype(dtype) @ x - y, rx.Euclidean(4), np.zeros(4, dtype))
    with running_on("plain"):
        results = jax.jit(jax.vmap(fit))(targets.astype(dtype))
    least = np.sum((basis @ np.linalg.lstsq(basis, targets.T, 1e-12)[0] - targets.T) ** 2, 0) / 2
    assert results.success.all()
    np.testing.assert_allclose(results.value, least, rtol=1000 * np.finfo(dtype).eps)


@pytest.mark.gpu
@pytest.mark.slow
@pytest.mark.parametrize("rank", [2, 12])
def test_singular_triples(rank, dtype):
    a = (normal(0, (30, rank)) * np.logspace(0, -2, rank) @ normal(1, (rank, 12))).astype(dtype)
    found, values = rx.applications.truncated_svd(a, 3), np.linalg.svd(a.astype(float), compute_uv=False)
    assert found.success
    np.testing.assert_allclose(found.s, values[:3], atol=100 * np.finfo(dtype).eps * values[0])


ITERATIVE = {
    "sphere": rx.LevelSet(lambda x: x @ x - 1, 5),
    "far circle": rx.LevelSet(lambda x: jnp.sum((x - 30) ** 2) - 1, 2),
    "repeated equations": rx.LevelSet(lambda x: x.T @ x - jnp.eye(6), (8, 6)),
    "doubly stochastic": rx.DoublyStochastic(6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ITERATIVE)
def test_optimizers_on_iterative_manifolds(name, dtype):
    manifold = ITERATIVE[name]
    x = manifold.random_point(jax.random.key(0), dtype)
    v = manifold.random_tangent(jax.random.key(1), x)
    opt = rx.optim.sgd(1.0, manifold=manifold)
    step = jax.jit(lambda x, g: x + opt.update(g, opt.init(x), x)[0])
    retracted = lambda x, g: manifold.retract(x, -manifold.egrad_to_rgrad(x, g))
    noise = 200 * np.finfo(dtype).eps * abs(x).max()

    np.testing.assert_allclose(step(x, v / 2), retracted(x, v / 2), atol=noise)
    slope = lambda move: jax.jit(jax.grad(lambda g: jnp.vdot(move(x, g), v)))(v / 2)
    np.testing.assert_allclose(slope(step), slope(retracted), atol=noise**0.5 / 10)

    for length in 10.0 ** np.arange(0, 16):
        g = float(length) * v
        y = step(x, g)
        assert y.dtype == dtype and manifold.contains(y), length
        assert jnp.vdot(y - x, g) < 0, length


@pytest.mark.slow
def test_adam_reaches_a_permutation(dtype):
    manifold, costs = rx.DoublyStochastic(6), normal(0, (6, 6)).astype(dtype)
    opt = rx.optim.adam(0.3, manifold=manifold)

    def step(carry, _):
        updates, state = opt.update(jnp.asarray(costs), carry[1], carry[0])
        x = optax.apply_updates(carry[0], updates)
        return (x, state), manifold.contains(x)

    x = jnp.full((6, 6), 1 / 6, dtype)
    (x, _), inside = jax.lax.scan(step, (x, opt.init(x)), length=300)
    assert inside.all()
    np.testing.assert_allclose(x, np.eye(6)[scipy.optimize.linear_sum_assignment(costs)[1]], atol=1e-2)


@pytest.mark.parametrize("shape", [(4, 9), slow((40, 50)), slow((50, 40))])
@pytest.mark.gpu
def test_pseudoinverse_at_every_rank(shape, dtype):
    k, eps = min(shape), np.finfo(dtype).eps
    left, right = frame(0, (shape[0], k)), frame(1, (shape[1], k))
    invert = jax.jit(lambda a: pseudoinverse(a, 100 * eps))
    graded = np.geomspace(1, 1000 * eps, k)
    for values in (np.ones(k), graded, graded * (np.arange(k) < k // 2), 1.0 * (np.arange(k) < 1), np.zeros(k)):
        inverses = np.divide(1, values, out=np.zeros(k), where=values > 0)
        found = invert(((left * values) @ right.T).astype(dtype))
        np.testing.assert_allclose(found, (right * inverses) @ left.T, atol=20 * eps * inverses.max() ** 2)


@pytest.mark.parametrize("lift", [False, slow(True)])
@pytest.mark.gpu
def test_equal_leaves_step_together_as_they_would_alone(lift):
    stiefel = rx.Stiefel(6, 3)
    spec = [stiefel, rx.Grassmann(6, 3), None, stiefel, stiefel, stiefel]
    make = lambda spec: rx.optim.riemannian(optax.adam(0.1), spec) if lift else rx.optim.adam(0.1, manifold=spec)
    params = [frame(seed, (6, 3), "float32" if seed == 4 else "float64") for seed in range(6)]
    grads = [normal(10 + seed, (6, 3)).astype(a.dtype) for seed, a in enumerate(params)]

    def two_steps(opt, grads, params):
        updates, state = opt.update(grads, opt.init(params), params)
        return opt.update(grads, state, optax.apply_updates(params, updates))[0]

    together = jax.jit(lambda *trees: two_steps(make(spec), *trees))
    alone = jax.jit(lambda *trees: [two_steps(make(m), g, x) for m, g, x in zip(spec, *trees)])
    for got, expected in zip(together(grads, params), alone(grads, params)):
        np.testing.assert_allclose(got, expected, atol=20 * np.finfo(got.dtype).eps)

    # Three groups with two steps each.
    assert together.lower(grads, params).as_text().count("call @_take_step") == 6


def test_pseudoinverse_of_a_large_matrix_of_low_rank():
    invert = jax.jit(lambda a: pseudoinverse(a, 1e-13))
    for seed in range(8):
        a = normal(seed, (80, 10 + 4 * seed)) @ normal(seed + 8, (10 + 4 * seed, 50))
        exact = np.linalg.pinv(a, 1e-13)
        np.testing.assert_allclose(invert(a), exact, rtol=0, atol=1e-12 * abs(exact).max())
