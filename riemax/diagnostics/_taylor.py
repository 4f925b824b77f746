"""Taylor tests: take steps of every size from a point, and see how a model's error grows.

The walk runs on the host, over the manifold's compiled operations, so a check compiles little of
its own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_type, is_traced
from riemax._core.tree import Tree
from riemax._jax.compilation import compiled
from riemax.diagnostics._report import Report
from riemax.manifolds._base import Manifold, as_point
from riemax.manifolds._rounded import undo_rounding

# An error this many times its rounding is known to 3%, which fixes a slope over three steps to
# within 0.05.
_CLEAR_OF_ROUNDING = 30
_FITTED_STEPS = 3
# Below this fraction of sqrt(eps), the second-order term of a function is under its rounding.
_LINEAR_BELOW = 1 / 16


def flat(v: Tree) -> np.ndarray:
    """All the entries of a tree, on the host and in double precision."""
    entries = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(v)])
    return entries.astype(np.promote_types(entries.dtype, float))


def length(v: Tree) -> float:
    return float(np.linalg.norm(flat(v)))


def relative(difference: Any, size: Any) -> float:
    difference = abs(float(difference))
    return 0.0 if difference == 0 else math.inf if size == 0 else difference / float(size)


def mismatch(u: Tree, v: Tree, floor: float = 0) -> float:
    """The distance between two trees, relative to their sizes plus `floor`."""
    return relative(length(flat(u) - flat(v)), length(u) + length(v) + floor)


@compiled
def log_component(manifold: Manifold, x: Tree, y: Tree, w: Tree) -> Array:
    """`inner(x, w, log(x, y))` up to the cube of the distance, from the metric alone.

    The mean of the chord's squared lengths at its two ends is the squared distance up to fourth
    order, and the gradient of that in x is `-2 log(x, y)`. Neither `connection` nor `exp` enters,
    so their faults cannot cancel a Hessian's.
    """

    def square(p: Tree, chord: Tree) -> Array:
        tangent = manifold.project(p, chord)
        return manifold.inner(p, tangent, tangent)

    return (
        -jax.jvp(lambda p: square(p, tree.sub(y, p)) + square(y, tree.sub(y, p)), (x,), (w,))[1] / 4
    )


class Walk:
    """A point, a unit tangent, and steps that double from rounding level to the point's size."""

    def __init__(self, manifold: Manifold, x: Tree, direction: Tree, key: Array | None) -> None:
        check_type("manifold", manifold, Manifold, "a manifold such as rx.Sphere(3)")
        if is_traced(manifold, x, direction, key):
            raise TypeError("a check needs concrete values: call it outside jit, vmap and grad")
        key = jax.random.key(0) if key is None else key
        self.manifold = manifold
        self.x = jax.device_get(as_point(manifold, manifold.random_point(key) if x is None else x))
        if x is not None:
            self.x = jax.device_get(undo_rounding(manifold, self.x))
        if x is not None and not manifold.contains(self.x):
            raise ValueError(
                f"x is not a point of this {type(manifold).__name__}; manifold.nearest(x) gives one"
            )
        self.eps = tree.eps(self.x)
        self._rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.v = self.tangent() if direction is None else self._unit_tangent(direction)
        self.reach = max(relative(length(self.x), length(self.v)), 1) if length(self.v) > 0 else 1
        self.steps = self.reach * 2.0 ** np.arange(math.log2(self.eps), 1)

    def _unit_tangent(self, direction: Tree) -> Tree:
        direction = as_point(self.manifold, direction, "direction")
        v = self._normalize(self.manifold.project(self.x, direction))
        if not 0 < length(v) < math.inf:
            raise ValueError("direction must be finite and have a tangent part that is not zero")
        return v

    def _normalize(self, v: Tree) -> Tree:
        norm = float(self.manifold.norm(self.x, v))
        return tree.scale(1 / norm if norm and self.manifold.dim else 0, jax.device_get(v))

    def lean(self, toward: Tree) -> None:
        """Turn the direction toward a vector. A random one would be nearly orthogonal to it."""
        tangent = self.manifold.project(self.x, toward)
        # The projection of a normal vector is rounding, and no tangent.
        if self.eps**0.5 * length(toward) < length(tangent) < math.inf:
            unit = self._normalize(self.manifold.project(self.x, tangent))
            self.v = self._normalize(
                tree.axpy(math.copysign(1, self.inner(unit, self.v)), unit, self.v)
            )

    def ambient(self) -> Tree:
        """Gaussian arrays shaped like the point."""

        def draw(leaf: np.ndarray) -> np.ndarray:
            real, imaginary = self._rng.normal(size=(2, *leaf.shape))
            return np.asarray(real + 1j * imaginary if leaf.dtype.kind == "c" else real, leaf.dtype)

        return jax.tree.map(draw, self.x)

    def tangent(self) -> Tree:
        """A random unit tangent vector."""
        return self._normalize(self.manifold.project(self.x, self.ambient()))

    def inner(self, u: Tree, v: Tree) -> float:
        return float(self.manifold.inner(self.x, u, v))

    def point(self, t: float) -> Tree:
        return self.manifold.retract(self.x, tree.scale(t, self.v))

    def sample(self, terms: Callable[[float, Tree], Sequence[Any]]) -> np.ndarray:
        """`terms(t, point(t))`, indexed by the sign of t, its size, and the term."""
        return np.array(
            [
                [np.array(terms(t, self.point(t)), float) for t in sign * self.steps]
                for sign in (1, -1)
            ]
        )

    def rates(self, terms: np.ndarray) -> np.ndarray:
        """At each step, the change in the first term divided by the step."""
        return np.max(abs(terms[..., 0] - terms[:, :1, 0]), axis=0) / self.steps

    def report(
        self, subject: str, expected: int, terms: np.ndarray, defects: dict[str, float]
    ) -> Report:
        """Judge sampled terms: first a function, then the terms of its model."""
        with np.errstate(invalid="ignore", over="ignore"):
            signed = terms[..., 0] - terms[..., 1:].sum(axis=-1)
            # Of the two directions, one adds the leading term to the next, so the larger error has
            # no dip.
            errors = np.max(abs(signed), axis=0)
            tiny = signed[:, self.steps <= _LINEAR_BELOW * self.eps**0.5 * self.reach]
            noise = np.max(abs(tiny[:, 1:] - 2 * tiny[:, :-1]))
            # Besides that measured noise, each term is rounded, and so is the point.
            rounding = noise + self.eps * (
                np.max(abs(terms).sum(axis=-1), axis=0) + self.reach * self.rates(terms)
            )
            clear = errors > _CLEAR_OF_ROUNDING * rounding
        starts = np.flatnonzero(
            np.lib.stride_tricks.sliding_window_view(clear, _FITTED_STEPS).all(axis=1)
        )
        fitted = np.zeros_like(clear)
        slope = math.inf if np.isfinite(noise) else math.nan
        if len(starts):
            fitted[starts[0] : starts[0] + _FITTED_STEPS] = True
            slope = float(np.polyfit(np.log(self.steps[fitted]), np.log(errors[fitted]), 1)[0])
        return Report(subject, slope, expected, self.steps, errors, fitted, defects, self.eps**0.5)
