"""Solves and optimizers on arrays whose types mention a mesh: explicit axes, and the inside of `shard_map`."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import riemax as rx
from tests.manifolds.cases import CASES
from tests.optim.support import frame, normal
from tests.solvers.problems import MINIMIZERS, VALUES_ONLY
from tests.subproblem import oracle

A = normal(0, (4, 5, 5))
A = A + A.mT
B = frame(1, (4, 5, 1))[..., 0]
LOWEST = np.linalg.eigvalsh(A)[:, 0]
OPTIMA = np.array([oracle.optimum(a, b)[0] for a, b in zip(A, B)])
SPHERE = rx.Sphere(5)
PLACES = np.stack(np.divmod(np.arange(25), 5), axis=1)
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.fixture
def mesh(devices):
    return Mesh(np.array(devices[:2]), ("batch",), axis_types=(AxisType.Explicit,))


def split(mesh, *arrays):
    return jax.device_put(arrays, NamedSharding(mesh, P("batch")))


def over_the_batch(how, mesh, solve, *arrays):
    arrays = split(mesh, *arrays)
    if how == "shard_map":
        return jax.jit(jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=P("batch"), out_specs=P("batch")))(*arrays)
    with jax.set_mesh(mesh) if how == "set_mesh" else contextlib.nullcontext():
        results = (jax.vmap(solve) if how == "vmap" else jax.jit(jax.vmap(solve)))(*arrays)
    assert all(leaf.sharding.shard_shape(leaf.shape)[0] == 2 for leaf in jax.tree.leaves(results))
    return results


WAYS = ["vmap", "shard_map", slow("jit"), slow("set_mesh")]


@pytest.mark.parametrize("how", WAYS)
@pytest.mark.parametrize("method", [None, slow(rx.subproblem.Lanczos()), slow(rx.subproblem.Reflection())], ids=repr)
def test_subproblems(mesh, how, method):
    def solve(a, b):
        sol = rx.btrs(a, b, method=method)
        return sol.success, sol.value

    success, value = over_the_batch(how, mesh, solve, A, B)
    assert np.all(success)
    np.testing.assert_allclose(value, OPTIMA, rtol=1e-11)


@pytest.mark.parametrize("how", WAYS)
def test_minimize_from_a_shared_start_with_a_cost_that_closes_over_its_data(mesh, how):
    def solve(a):
        sol = rx.minimize(lambda x: x @ a @ x, SPHERE, B[0])
        return sol.success, sol.value

    success, value = over_the_batch(how, mesh, solve, A)
    assert np.all(success)
    np.testing.assert_allclose(value, LOWEST, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
@pytest.mark.parametrize("name", [name for name in MINIMIZERS if name not in VALUES_ONLY])
def test_every_solver(mesh, how, name):
    def solve(a, x0):
        sol = rx.minimize(lambda x, a: x @ a @ x, SPHERE, x0, (a,), solver=MINIMIZERS[name], history=True)
        return sol.success, sol.value

    success, value = over_the_batch(how, mesh, solve, A, B)
    assert np.all(success)
    np.testing.assert_allclose(value, LOWEST, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_other_entry_points_and_hooks(mesh, how):
    def solve(a, b):
        hooks = {"stop": lambda state: state.value < -abs(a).sum(), "record": lambda state: b @ state.x}
        fit = rx.least_squares(lambda x: x - 3 * b, SPHERE, B[0], max_steps=50, **hooks)
        zero = rx.find_zero(lambda x: a @ x - b, rx.Euclidean(5), np.zeros(5))
        free = rx.btrs(lambda v: a @ v, b)
        return fit.x, zero.x, rx.subproblem.certify(a, b, free.x).value

    nearest, solution, value = over_the_batch(how, mesh, solve, A, B)
    np.testing.assert_allclose(nearest, B, atol=1e-8)
    np.testing.assert_allclose(solution, np.linalg.solve(A, B[..., None])[..., 0], atol=1e-8)
    np.testing.assert_allclose(value, OPTIMA, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "set_mesh", "shard_map"])
@pytest.mark.parametrize("entry", ["minimize", "btrs"])
def test_derivatives_in_what_the_instances_share_add_up(mesh, how, entry):
    def solve(a, b, shared):
        if entry == "btrs":
            return rx.btrs(a, b + shared).x[0]
        return rx.minimize(lambda x, s: x @ a @ x / 2 + (b + s) @ x, SPHERE, B[0], (shared,)).x[0]

    each = jax.vmap(solve, (0, 0, None))
    total = lambda mapped: jax.jit(jax.grad(lambda *args: mapped(*args).sum(), (1, 2)))
    expected = total(each)(A, B, B[1] / 10)
    if how == "shard_map":
        each = jax.shard_map(each, mesh=mesh, in_specs=(P("batch"), P("batch"), P()), out_specs=P("batch"))
    with contextlib.nullcontext() if how == "vmap" else jax.set_mesh(mesh):
        got = total(each)(*split(mesh, A, B), jax.device_put(B[1] / 10, NamedSharding(mesh, P())))
    chex.assert_trees_all_close(jax.device_get(got), jax.device_get(expected), atol=1e-8)


@pytest.mark.slow
def test_a_cost_that_sums_over_devices_gives_one_answer_for_all(mesh):
    def solve(a):
        return rx.minimize(lambda x: lax.psum(x @ a.sum(0) @ x, "batch"), SPHERE, B[0]).value

    total = jax.shard_map(solve, mesh=mesh, in_specs=P("batch"), out_specs=P())
    with jax.set_mesh(mesh):
        value, gradient = jax.jit(jax.value_and_grad(total))(*split(mesh, A))
    values, vectors = np.linalg.eigh(A.sum(0))
    np.testing.assert_allclose(value, values[0], rtol=1e-12)
    np.testing.assert_allclose(gradient, [np.outer(vectors[:, 0], vectors[:, 0])] * 4, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_only_the_start_or_the_tolerance_is_split(mesh, how):
    cost = jax.jit(lambda x: x @ A[0] @ x)
    from_starts = over_the_batch(how, mesh, lambda x0: rx.minimize(cost, SPHERE, x0).value, B)
    to_tolerances = over_the_batch(how, mesh, lambda t: rx.minimize(cost, SPHERE, B[0], atol=t).value, np.full(4, 1e-9))
    np.testing.assert_allclose([from_starts, to_tolerances], LOWEST[0], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_functions_that_hold_compiled_parts(mesh, how):
    def solve(a, radius):
        cost = rx.with_gradient(lambda x: x @ a @ x, lambda x: 2 * a @ x)
        solver = rx.TrustRegions(preconditioner=jax.jit(lambda x, v: v / 2))
        sol = rx.minimize(cost, SPHERE, solver=solver, stop=lambda state: jnp.linalg.norm(state.x) > 2)
        product = jax.jit(lambda v: A[0] @ v)
        return sol.value, rx.applications.eigenpairs(a).values[0], rx.btrs(product, B[0], radius).value

    *lowest, optimum = over_the_batch(how, mesh, solve, A, np.ones(4))
    np.testing.assert_allclose(lowest, [LOWEST] * 2, rtol=1e-10)
    np.testing.assert_allclose(optimum, OPTIMA[0], rtol=1e-11)


@pytest.mark.slow
def test_a_single_solve_under_set_mesh(mesh):
    with jax.set_mesh(mesh):
        a = jnp.asarray(A[0])
        sol = rx.minimize(lambda x: x @ a @ x, SPHERE, B[0], history=True)
        assert sol.success and abs(sol.x @ a @ sol.x - LOWEST[0]) < 1e-12
        assert abs(rx.btrs(a, B[0], method=rx.subproblem.Lanczos()).value - OPTIMA[0]) < 1e-11


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
@pytest.mark.parametrize("size", [4, slow(3)])
def test_batched_under_set_mesh(devices, kind, size):
    with jax.set_mesh(Mesh(np.array(devices[:2]), ("batch",), axis_types=(kind,))):
        radius = jnp.ones(())
        solve = rx.batched(lambda a, b: rx.btrs(a, b, radius), chunk_size=1)
        for run in (solve, jax.jit(solve)):
            np.testing.assert_allclose(run(A[:size], jnp.asarray(B[:size])).value, OPTIMA[:size], rtol=1e-11)


@pytest.mark.slow
def test_best_of_under_set_mesh(mesh):
    with jax.set_mesh(mesh):
        best = rx.best_of(lambda x0, a: rx.minimize(lambda x: x @ a @ x, SPHERE, x0))(B, A[0])
    assert best.success and abs(best.value - LOWEST[0]) < 1e-12


def step_of(opt):
    def step(grads, params):
        return optax.apply_updates(params, opt.update(grads, opt.init(params), params)[0])

    return step


@pytest.mark.parametrize("how", ["jit", "shard_map", slow("eager"), slow("set_mesh")])
def test_adam_on_stacks_of_stiefel_points(mesh, how):
    params, grads = ([make(seed, (4, 6, 3)) for seed in range(2)] for make in (frame, normal))
    step = step_of(rx.optim.adam(0.1, manifold=rx.Stiefel(6, 3)))
    expected = jax.jit(step)(grads, params)
    if how == "shard_map":
        step = jax.shard_map(step, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    with jax.set_mesh(mesh) if how == "set_mesh" else contextlib.nullcontext():
        got = (step if how == "eager" else jax.jit(step))(*split(mesh, grads, params))
    assert all(leaf.sharding.shard_shape(leaf.shape) == (2, 6, 3) for leaf in got)
    chex.assert_trees_all_close(jax.device_get(got), jax.device_get(expected), atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_manifold_is_trained_on_a_mesh(mesh, name):
    manifold = CASES[name].manifold
    params = jax.vmap(manifold.random_point)(jax.random.split(jax.random.key(0), 4))
    step = step_of(rx.optim.adam(0.01, manifold=manifold))
    expected = jax.device_get(jax.jit(step)(params, params))
    on_devices = jax.shard_map(step, mesh=mesh, in_specs=P("batch"), out_specs=P("batch"))
    for run in (step, on_devices):
        got = jax.jit(run)(*split(mesh, params, params))
        chex.assert_trees_all_close(jax.device_get(got), expected, atol=1e-6)


def test_a_split_batch_that_needs_padding(mesh, devices):
    (batch,) = split(mesh, np.arange(6.0))
    np.testing.assert_array_equal(rx.batched(lambda v: 2 * v, devices=devices[:4])(batch), 2 * np.arange(6))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
def test_sparse_matrices_made_inside_the_batch(how, mesh):
    identity = scipy.sparse.eye_array(5)

    def solve(a):
        operator = rx.as_operator(BCOO((a.ravel(), PLACES), shape=(5, 5)))
        cost = lambda x: operator.quadratic_form(x) + x @ (rx.as_operator(identity) @ x)
        return rx.minimize(cost, SPHERE, B[0], atol=1e-8).value

    np.testing.assert_allclose(over_the_batch(how, mesh, solve, A), LOWEST + 1)


APPLICATIONS = {
    "pca": lambda a: rx.applications.pca(a, 1, atol=1e-8),
    "mixture": lambda a: rx.applications.gaussian_mixture(a[:, :1], 2, atol=1e-8),
    "completion": lambda a: rx.applications.complete_matrix(*PLACES.T, a.ravel(), (5, 5), 1, atol=1e-8),
    "rotations": lambda a: rx.applications.synchronize_rotations(
        [[0, 1], [1, 2]], a[:4, :2].reshape(2, 2, 2), 3, atol=1e-8
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
@pytest.mark.parametrize("name", APPLICATIONS)
def test_applications(how, mesh, name):
    value = lambda a: APPLICATIONS[name](a).result.value
    np.testing.assert_allclose(over_the_batch(how, mesh, value, A), jax.vmap(value)(A), rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["vmap", "shard_map"])
@pytest.mark.parametrize(
    "options",
    [{"inequalities": lambda x, a: x - 2}, {"penalty": rx.penalties.L1(0.0)}, {"solver": rx.ProximalBundle()}],
    ids=["constraints", "penalty", "bundle"],
)
def test_constraints_and_kinks(mesh, how, options):
    def solve(a, x0):
        sol = rx.minimize(lambda x, a: x @ a @ x, SPHERE, x0, (a,), **options)
        return sol.success, sol.value

    success, value = over_the_batch(how, mesh, solve, A, B)
    assert np.all(success)
    np.testing.assert_allclose(value, LOWEST, rtol=1e-12)
