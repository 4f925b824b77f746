import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import poses
from riemax.applications import optimize_poses

N, ERROR = 12, 0.6
RING = np.stack([np.arange(N), (np.arange(N) + 1) % N], axis=1)


def ring(error=ERROR):
    """Turns on the spot that add up to a whole turn and an error. The best poses spread the error evenly."""
    return poses.planar(np.full(N, (2 * np.pi + error) / N)), np.zeros((N, 2))


def ring_cost(error=ERROR):
    return 4 * N * (1 - np.cos(error / N))


def test_a_ring_from_its_own_start_and_from_a_local_minimum():
    found = optimize_poses(RING, ring(), N)
    assert found.success
    assert_allclose(found.value, ring_cost(), rtol=1e-10)
    assert_allclose(found.rotations, poses.planar(2 * np.pi * np.arange(N) / N), atol=1e-7)

    unwound = np.broadcast_to(np.eye(3), (N, 3, 3))
    hurried = optimize_poses(RING, ring(), N, x0=unwound, max_steps=0)
    assert not hurried.success and hurried.value - hurried.gap <= ring_cost() < hurried.value


@pytest.mark.slow
def test_extra_rows_leave_a_local_minimum():
    found = optimize_poses(RING, ring(), N, x0=np.broadcast_to(np.eye(3), (N, 3, 3)))
    assert found.success
    assert_allclose(found.value, ring_cost(), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3])
def test_exact_measurements_give_the_true_poses(d, dtype):
    graph = poses.simulated(50, d, noise=0)
    r, t = graph.start
    found = graph._replace(measurements=tuple(a.astype(dtype) for a in graph.measurements)).optimize()
    assert found.success and found.translations.dtype == dtype
    assert_allclose(found.translations, (t - t[0]) @ r[0], atol=1e4 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_a_batch_with_derivatives_and_a_bad_member():
    def solve(weight):
        found = optimize_poses(RING, ring(), N, rotation_weights=weight * np.ones(N))
        return found.value, found.success

    (values, success), slopes = jax.jit(jax.vmap(jax.value_and_grad(solve, has_aux=True)))(np.array([1.0, 3, -1]))
    assert success.tolist() == [True, True, False]
    assert_allclose([values[:2], slopes[:2]], ring_cost() * np.array([[1, 3], [1, 1]]), rtol=1e-8)
    assert jax.jit(lambda edges: optimize_poses(edges, ring(), N).success)(RING)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((RING, ring(), N + 1), "must connect all n poses"),
        ((RING, ring(), N - 1), "edges must lie between"),
        ((RING, (ring()[0], np.zeros((N, 3))), N), "a d-by-d rotation and a translation"),
        ((RING, (ring()[0], np.full((N, 2), np.nan)), N), "translations of measurements must be finite"),
    ],
)
def test_bad_graphs(arguments, message):
    with pytest.raises(ValueError, match=message):
        optimize_poses(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smallGrid3D", "intel", "parking-garage", "sphere2500"])
def test_public_graphs_are_certified(data, name):
    graph = poses.read_g2o(data / "poses" / f"{name}.g2o")
    found = graph.optimize()
    assert found.success and found.gap <= 1e-5 * found.value
    assert_allclose(graph.cost((found.rotations, found.translations)), found.value, rtol=1e-9)
    assert name != "parking-garage" or round(float(found.value), 3) == 1.263


def test_the_bound_is_that_of_the_dense_dual():
    """Away from a solution, with the translations eliminated by a dense solve."""
    from riemax.applications._poses import matrices

    graph = poses.simulated(8, 3, noise=0.3)
    flat = lambda y: [part.ravel() for part in poses.residual((y[:24].reshape(8, 1, 3), y[24:, None]), *graph[:4])]
    jacobian = np.concatenate(jax.jit(jax.jacfwd(flat))(np.zeros(32)))
    q = jacobian.T @ jacobian
    q = q[:24, :24] - q[:24, 24:] @ np.linalg.pinv(q[24:, 24:], 1e-10) @ q[24:, :24]
    y = graph.start[0].swapaxes(1, 2)
    blocks = (q @ y.reshape(24, 3)).reshape(8, 3, 3) @ graph.start[0]
    multipliers = jax.scipy.linalg.block_diag(*(blocks + blocks.swapaxes(1, 2)) / 2)
    expected = np.trace(multipliers) + 24 * np.linalg.eigvalsh(q - multipliers)[0]

    found = matrices.dual_bound(matrices.Graph(graph.edges, *graph.measurements, *graph[2:4]), graph.start[0], 1e-8)
    assert expected - 1e-7 <= found.value <= expected


@pytest.mark.slow
def test_rounding_does_not_excuse_a_wide_gap():
    graph = poses.simulated(30, noise=0.1)
    best = graph.optimize()
    single = jax.tree.map(lambda a: a.astype("float32") if a.dtype.kind == "f" else a, graph)
    far = single.optimize(x0=(single.start[0], single.start[1] + np.float32(5e6)))
    assert far.success and abs(far.value / best.value - 1) < 1e-3

    stiff = graph._replace(translation_weights=np.r_[1e12, graph.translation_weights[1:]])
    found = stiff.optimize()
    moved = stiff.optimize(x0=(found.rotations, found.translations.at[20].add(0.2)), max_steps=0)
    assert moved.value > 1.1 * found.value and not moved.success


@pytest.mark.slow
def test_a_derivative_outside_jit():
    graph = poses.simulated(10, 2)
    value = lambda s: graph._replace(rotation_weights=s * graph[2], translation_weights=s * graph[3]).optimize().value
    assert_allclose(*jax.value_and_grad(value)(1.0), rtol=1e-9)
