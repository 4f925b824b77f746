"""Checks of a manifold's own operations."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_choice
from riemax._core.tree import Tree
from riemax._jax.compilation import compiled, with_promotion
from riemax.diagnostics._report import Report
from riemax.diagnostics._taylor import Walk, flat, length, log_component, mismatch, relative
from riemax.manifolds._base import Manifold

Defects: TypeAlias = Iterator[tuple[str, float]]

# Long enough to show curvature, and short enough to stay clear of boundaries and cut loci.
_MODERATE_STEP = 0.125
# Counting dimensions takes one projection for each real entry of a point.
_MOST_ENTRIES = 5000


@with_promotion
def check_retraction(
    manifold: Manifold,
    x: Tree = None,
    *,
    order: int = 1,
    direction: Tree = None,
    key: Array | None = None,
) -> Report:
    """Test that the retraction stays on the manifold, and follows the geodesic.

    Its distance from the geodesic should have the slope `order + 1`.

    The geodesic is expanded from the metric, so the manifold needs no `exp`.

    Args:
        manifold: Whose retraction to test.
        x: The point; by default a random one.
        order: 1, which every retraction must have, or 2.
        direction: The direction of the steps; by default a random one.
        key: The source of what is random; by default a fixed key.

    Examples:
        >>> import riemax as rx
        >>> bool(rx.check_retraction(rx.Sphere(5), order=2))
        True
    """
    check_choice("order", order, (1, 2))
    return _retraction_report(Walk(manifold, x, direction, key), order)


@with_promotion
def check_manifold(manifold: Manifold, x: Tree = None, *, key: Array | None = None) -> Report:
    """Test that a manifold's operations agree with each other.

    The report's slope is that of `check_retraction`.

    It covers `dim` (for points of up to 5,000 real entries), the projection, metric, gradient,
    connection, retraction and transport, and those of `exp`, `log`, `dist`, `parallel_transport`
    and `nearest` that exist. `check_hessian` covers `hessian_at`.

    Args:
        manifold: What to test.
        x: The point; by default a random one.
        key: The source of what is random; by default a fixed key.

    Examples:
        >>> import riemax as rx
        >>> bool(rx.check_manifold(rx.Sphere(5)))
        True
    """
    walk = Walk(manifold, x, None, key)
    report = _retraction_report(walk, 1)
    defects = dict(report.defects)
    for check in (_tangent_space, _connection, _transport):
        defects.update(check(walk))
    for check in (_nearest, _exp, _log, _parallel_transport):
        with contextlib.suppress(NotImplementedError):
            defects.update(check(walk))
    return dataclasses.replace(report, subject="Manifold", defects=defects)


def _outside(walk: Walk, y: Tree) -> float:
    """1 if y fails `contains`.

    That may rest on the retraction alone, so also see whether `project` works at y.
    """
    once = walk.manifold.project(y, walk.ambient())
    return (
        mismatch(walk.manifold.project(y, once), once, walk.eps**0.25)
        if walk.manifold.contains(y)
        else 1.0
    )


def _retraction_report(walk: Walk, order: int) -> Report:
    manifold, x, w = walk.manifold, walk.x, walk.tangent()
    # Leaning towards v shows a wrong speed even in many dimensions, where a random vector is nearly
    # orthogonal to it.
    w = tree.axpy(0.5, walk.v, w)
    speed = walk.inner(w, walk.v)
    terms = walk.sample(lambda t, y: (log_component(manifold, x, y, w), t * speed))
    defects = {
        "point is on the manifold": _outside(walk, x),
        "zero step stays in place": mismatch(walk.point(0), x, length(walk.v)),
        "step stays on the manifold": _outside(walk, walk.point(_MODERATE_STEP)),
    }
    return walk.report("Retraction", order + 1, terms, defects)


def _trace_of_projection(walk: Walk) -> float:
    leaves, structure = jax.tree.flatten(walk.x)
    trace = 0.0
    for which, leaf in enumerate(leaves):
        for index in np.ndindex(leaf.shape):
            for unit in (1, 1j) if leaf.dtype.kind == "c" else (1,):
                axis = [np.zeros_like(a) for a in leaves]
                axis[which][index] = unit
                image = jax.tree.leaves(
                    walk.manifold.project(walk.x, jax.tree.unflatten(structure, axis))
                )
                trace += float((np.asarray(image[which])[index] / unit).real)
    return trace


def _tangent_space(walk: Walk) -> Defects:
    manifold, x, v, u, a = walk.manifold, walk.x, walk.v, walk.tangent(), walk.ambient()
    entries = flat(x).view(float).size
    if entries <= _MOST_ENTRIES:
        yield (
            "tangent space has dimension dim",
            float(abs(round(_trace_of_projection(walk), 1) - manifold.dim)),
        )
    projected = manifold.project(x, a)
    yield (
        "projection is orthogonal",
        relative(walk.inner(a, v) - walk.inner(projected, v), manifold.norm(x, a)),
    )
    yield "metric is symmetric", abs(walk.inner(u, v) - walk.inner(v, u))
    yield "norm follows the metric", abs(walk.inner(v, v) - min(manifold.dim, 1))
    g = manifold.egrad_to_rgrad(x, a)
    yield (
        "gradient is tangent",
        mismatch(manifold.project(x, g), g, walk.eps**0.25 * length(a) * (length(u) ** 2 or 1)),
    )
    differential = np.vdot(flat(a), flat(v)).real
    yield (
        "gradient represents the differential",
        relative(walk.inner(g, v) - differential, length(a) * length(v)),
    )


@compiled
def _differentiate_field(manifold: Manifold, x: Tree, u: Tree, v: Tree) -> tuple[Tree, Tree, Array]:
    """Along u: the covariant and ordinary derivatives of `project(., v)`, and of its square."""

    def field(p: Tree) -> tuple[Tree, Array]:
        value = manifold.project(p, v)
        return value, manifold.inner(p, value, value)

    (value, _), (derivative, growth) = jax.jvp(field, (x,), (u,))
    return manifold.connection(x, u, value, derivative), derivative, growth


def _connection(walk: Walk) -> Defects:
    """These identities single out the Levi-Civita connection."""
    manifold, x, v, u = walk.manifold, walk.x, walk.v, walk.tangent()
    (uv, plain_uv, growth), (vu, plain_vu, _) = jax.device_get(
        [_differentiate_field(manifold, x, *pair) for pair in ((u, v), (v, u))]
    )
    floor = length(v) + length(plain_uv)
    yield "connection is tangent", mismatch(manifold.project(x, uv), uv, floor)
    yield "connection keeps the metric", relative(growth - 2 * walk.inner(uv, v), 1 + abs(growth))
    yield (
        "connection has no torsion",
        mismatch(tree.sub(uv, vu), manifold.project(x, tree.sub(plain_uv, plain_vu)), floor),
    )


def _transport(walk: Walk) -> Defects:
    manifold, x, u, y = walk.manifold, walk.x, walk.tangent(), walk.point(_MODERATE_STEP)
    moved = [manifold.transport(x, y, w) for w in (u, walk.v, tree.axpy(-2, walk.v, u))]
    yield "transport is tangent", mismatch(manifold.project(y, moved[0]), moved[0])
    yield "transport is linear", mismatch(flat(moved[0]) - 2 * flat(moved[1]), moved[2], length(u))
    yield "transport in place does nothing", mismatch(manifold.transport(x, x, u), u)


def _nearest(walk: Walk) -> Defects:
    yield "nearest keeps a point", mismatch(walk.manifold.nearest(walk.x), walk.x)
    nearby = tree.axpy(
        _MODERATE_STEP * relative(length(walk.v), length(walk.ambient())), walk.ambient(), walk.x
    )
    yield "nearest lands on the manifold", _outside(walk, walk.manifold.nearest(nearby))


def _exp(walk: Walk) -> Defects:
    """A geodesic keeps its speed, and turning back retraces it."""
    manifold, step = walk.manifold, tree.scale(_MODERATE_STEP, walk.v)
    y, velocity = _geodesic_end(manifold, walk.x, step)
    yield "exp stays on the manifold", _outside(walk, y)
    yield "exp keeps its speed", mismatch(manifold.norm(y, velocity), manifold.norm(walk.x, step))
    # On a quotient the arrays may differ by a move that `project` removes.
    back, _ = _geodesic_end(manifold, y, tree.neg(jax.device_get(velocity)))
    miss = manifold.project(walk.x, tree.sub(jax.device_get(back), walk.x))
    yield "exp retraces its path", relative(length(miss), length(walk.x) + length(step))


@compiled
def _geodesic_end(manifold: Manifold, x: Tree, v: Tree) -> tuple[Tree, Tree]:
    y, velocity = jax.jvp(lambda w: manifold.exp(x, w), (v,), (v,))
    return y, manifold.project(y, velocity)


def _log(walk: Walk) -> Defects:
    manifold, step = walk.manifold, tree.scale(_MODERATE_STEP, walk.v)
    y, _ = _geodesic_end(manifold, walk.x, step)
    yield "log inverts exp", mismatch(manifold.log(walk.x, y), step, length(walk.x))
    yield (
        "dist is the length of log",
        mismatch(manifold.dist(walk.x, y), manifold.norm(walk.x, step), walk.reach),
    )


def _parallel_transport(walk: Walk) -> Defects:
    manifold, x, u = walk.manifold, walk.x, walk.tangent()
    step = tree.scale(_MODERATE_STEP, walk.v)
    y, moved, turn = jax.device_get(_transport_along(manifold, x, step, u))
    yield "parallel transport is tangent", mismatch(manifold.project(y, moved), moved)
    yield (
        "parallel transport keeps lengths",
        mismatch(manifold.norm(y, moved), manifold.norm(x, u)),
    )
    yield "parallel transport does not turn", relative(length(turn), length(moved))


@compiled
def _transport_along(manifold: Manifold, x: Tree, step: Tree, u: Tree) -> tuple[Tree, Tree, Tree]:
    """The end of a geodesic, u carried there, and the covariant derivative of that along it."""

    def carried(step: Tree) -> tuple[Tree, Tree]:
        y = manifold.exp(x, step)
        return y, manifold.parallel_transport(x, y, u)

    (y, moved), (velocity, change) = jax.jvp(carried, (step,), (step,))
    return y, moved, manifold.connection(y, velocity, moved, change)
