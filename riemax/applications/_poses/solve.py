"""Poses from measurements of their relative motions, with a certificate of global optimality."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import riemax as rx
from riemax._linalg import lapack
from riemax._linalg.direct.callback import on_host
from riemax.applications._inputs import (
    application,
    check_size,
    either,
    indices,
    key_or_default,
    real_array,
    require,
    weights_or_ones,
)
from riemax.applications._outcome import Outcome
from riemax.applications._poses import matrices
from riemax.applications._poses.matrices import Bound, Graph

# The largest gap that counts as closed, over the cost, by the bytes in a number.
_TOLERANCE = {4: 1e-3, 8: 1e-6}
_LIFT = 0.1  # The size of the random entries in the extra rows.
Poses = tuple[Array, Array]


class PoseGraph(Outcome):
    rotations: Array
    translations: Array
    value: Array
    gap: Array
    success: Array
    result: rx.Result


class _Attempt(NamedTuple):
    result: rx.Result
    bound: Bound


@application
def optimize_poses(
    edges: ArrayLike,
    measurements: Any,
    n: int,
    *,
    rotation_weights: ArrayLike | None = None,
    translation_weights: ArrayLike | None = None,
    x0: Any = None,
    rank: int | None = None,
    key: Array | None = None,
    **options: Any,
) -> PoseGraph:
    """Find n poses `(R, t)` from noisy measurements of one as seen from another, and certify them.

    For an edge `(i, j)` with the measurement `(M, m)`, the cost has the terms

        rotation_weight * |R[j] - R[i] M|^2 + translation_weight * |t[j] - t[i] - R[i] m|^2

    It starts from the chordal relaxation, and takes sparse Levenberg-Marquardt steps. The gap comes
    from the dual problem of Rosen, Carlone, Bandeira and Leonard, *SE-Sync* (2019), and holds even
    if the solve fails. If it is open, the poses get extra rows to slip out of a local minimum.

    The factorisations run on the host. Under `jit`, keep the edges a NumPy array: with traced ones
    the steps are by conjugate gradients, which are slow on a large graph.

    Args:
        edges: A pair `(i, j)` in each row, counted from 0. They must form a connected graph.
        measurements: A pair of arrays: a d-by-d rotation and a translation for each edge. Or one
            array of homogeneous matrices, each d + 1 by d + 1.
        n: The number of poses.
        rotation_weights: One for each edge, at least 0. By default 1.
        translation_weights: Likewise.
        x0: Poses to start from instead, in either form of the measurements.
        rank: The rows of a relaxed rotation; by default d + 2.
        key: For the extra rows. By default a fixed key.
        **options: For `rx.least_squares`.

    Returns:
        `rotations` and `translations`, of which the first pose is the identity; their cost,
        `value`; `gap`, the most by which that can exceed the global minimum; `success`, which says
        that the gap is closed; `result`, whose value is half the cost. Under heavy noise the gap
        stays open, although the poses may still be the best.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> left_turn, forward = [[0, -1], [1, 0]], [1, 0]
        >>> square = [[0, 1], [1, 2], [2, 3], [3, 0]]
        >>> found = rx.applications.optimize_poses(square, ([left_turn] * 4, [forward] * 4), 4)
        >>> print(found.success, found.translations[2].round(3))
        True [1. 1.]
    """
    check_size("n", n, least=2)
    graph, valid = _read_graph(edges, measurements, n, rotation_weights, translation_weights)
    d, dtype = graph.translations.shape[1], graph.translations.dtype
    rank = d + 2 if rank is None else rank
    check_size("rank", rank, least=d + 1)
    if "solver" not in options:
        linear_solver = "cg" if isinstance(graph.edges, jax.core.Tracer) else "sparse"
        options["solver"] = rx.LevenbergMarquardt(linear_solver=linear_solver)

    def fit(manifold: rx.Manifold, start: Poses, constant: bool = False) -> rx.Result:
        data = jax.lax.stop_gradient(graph[1:]) if constant else graph[1:]
        return rx.least_squares(
            _errors, rx.Power(manifold, n), start, (graph.edges, *data), **options
        )

    def bound_at(result: rx.Result) -> Bound:
        number = jax.ShapeDtypeStruct((), dtype)
        accuracy = _TOLERANCE[dtype.itemsize] * result.value / 4
        return on_host(matrices.dual_bound, Bound(number, number), graph, result.x[0], accuracy)

    def through_extra_rows() -> _Attempt:
        relaxed = rx.Product((rx.Stiefel(rank, d), rx.Euclidean(rank)))
        lifted = fit(relaxed, _lift(first.result.x, rank, key_or_default(key)), constant=True)
        result, bound = fit(rx.SpecialEuclidean(d), _round(lifted.x)), bound_at(lifted)
        choose = lambda better, *pair: jax.tree.map(functools.partial(jnp.where, better), *pair)
        return _Attempt(
            choose(result.value < first.result.value, result, first.result),
            choose(bound.value > first.bound.value, bound, first.bound),
        )

    if x0 is None:
        like = jax.ShapeDtypeStruct((n, d, d), dtype), jax.ShapeDtypeStruct((n, d), dtype)
        start = on_host(functools.partial(matrices.chordal_start, n=n), like, graph)
    else:
        rotations, translations = _read_poses("x0", x0)
        start = rotations.astype(dtype), (translations - translations[0]).astype(dtype)
    result = fit(rx.SpecialEuclidean(d), start)
    first = _Attempt(result, bound_at(result))
    is_trapped = first.result.success & ~_is_closed(first, graph)
    last = either(is_trapped, through_extra_rows, lambda: first)

    value = 2 * last.result.value
    gap = jnp.maximum(value - last.bound.value, 0)
    success = _is_closed(last, graph) & valid
    rotations, translations = _seen_from_first(last.result.x)
    return PoseGraph(rotations, translations, value, gap, success, last.result)


def _read_poses(name: str, poses: Any) -> Poses:
    if isinstance(poses, tuple | list) and len(poses) == 2 and np.ndim(poses[0]) == 3:
        rotations = real_array(f"the rotations of {name}", poses[0], 3)
        translations = real_array(f"the translations of {name}", poses[1], 2)
    else:
        homogeneous = real_array(name, poses, 3)
        rotations, translations = homogeneous[:, :-1, :-1], homogeneous[:, :-1, -1]
    count, d = translations.shape
    if rotations.shape != (count, d, d) or d < 2:
        raise ValueError(
            f"{name} must hold a d-by-d rotation and a translation of length d for each pose, with "
            f"d at least 2, got shapes {rotations.shape} and {translations.shape}"
        )
    dtype = jnp.result_type(rotations, translations)
    return rotations.astype(dtype), translations.astype(dtype)


def _read_graph(edges: Any, measurements: Any, n: int, *weights: Any) -> tuple[Graph, Any]:
    """The graph, and whether it is valid."""
    rotations, translations = _read_poses("measurements", measurements)
    with jax.ensure_compile_time_eval():  # The pattern needs the edges as numbers.
        edges, valid = indices("edges", edges, (len(rotations), 2), n)
    read = [weights_or_ones(given, len(rotations), rotations.dtype) for given in weights]
    graph = Graph(edges, rotations, translations, read[0][0], read[1][0])

    is_connected = functools.partial(matrices.is_connected, n=n)
    connected = on_host(is_connected, jax.ShapeDtypeStruct((), bool), graph)
    valid &= require(connected, "edges of positive weight must connect all n poses")
    if not isinstance(connected, jax.core.Tracer):
        matrices.require_room(jax.tree.map(np.asarray, jax.lax.stop_gradient(graph)), n)
    return graph, valid & read[0][1] & read[1][1]


def _errors(
    poses: Poses,
    edges: Array,
    turns: Array,
    shifts: Array,
    turn_weights: Array,
    shift_weights: Array,
) -> tuple[Array, Array]:
    (rotations, translations), (i, j) = poses, edges.T
    turned = rotations[i] @ turns
    shifted = translations[i] + jnp.einsum("eab,eb->ea", rotations[i], shifts)
    return (
        jnp.sqrt(turn_weights)[:, None, None] * (rotations[j] - turned),
        jnp.sqrt(shift_weights)[:, None] * (translations[j] - shifted),
    )


@jax.jit
def _is_closed(attempt: _Attempt, graph: Graph) -> Array:
    value, (rotations, translations) = 2 * attempt.result.value, attempt.result.x
    eps, tolerance = jnp.finfo(value.dtype).eps, _TOLERANCE[value.dtype.itemsize]
    # Measurements without noise leave a cost that is all the rounding of the poses.
    squares = jnp.sum(translations**2, axis=1)[graph.edges].sum(axis=1)
    sizes = graph.rotation_weights.sum() * rotations.shape[1] + graph.translation_weights @ squares
    rounding = 2 * attempt.bound.rounding + (8 * eps) ** 2 * sizes
    # Rounding excuses no gap that matters beside the cost, or beside a turn of the weakest edge.
    weakest = jnp.min(jnp.where(graph.rotation_weights > 0, graph.rotation_weights, jnp.inf))
    excused = jnp.minimum(rounding, tolerance**0.5 * value + eps**0.5 * weakest)
    return value - attempt.bound.value <= tolerance * value + excused


@functools.partial(jax.jit, static_argnums=1)
def _lift(poses: Poses, rank: int, key: Array) -> Poses:
    rotations, translations = jax.lax.stop_gradient(poses)
    n, d = translations.shape
    extra = _LIFT * jax.random.normal(key, (n, rank - d, d), rotations.dtype)
    frames = jax.vmap(rx.Stiefel(rank, d).nearest)(jnp.concatenate([rotations, extra], axis=1))
    return frames, jnp.pad(translations, ((0, 0), (0, rank - d)))


@jax.jit
def _round(lifted: Poses) -> Poses:
    """Project on the d directions that the frames use most, turned so that most are rotations."""
    frames, translations = lifted
    d = frames.shape[2]
    directions = lapack.eigh(jnp.sum(frames @ frames.mT, axis=0))[1][:, -d:]
    majority = jnp.sum(jnp.sign(lapack.det(directions.T @ frames)))
    directions = directions.at[:, 0].multiply(jnp.where(majority < 0, -1, 1))
    rotations = jax.vmap(rx.SpecialOrthogonal(d).nearest)(directions.T @ frames)
    return rotations, translations @ directions


@jax.jit
def _seen_from_first(poses: Poses) -> Poses:
    rotations, translations = poses
    return rotations[0].T @ rotations, (translations - translations[0]) @ rotations[0]
