"""Optimizers that measure a step by a norm of the whole matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import on_any_mesh, precise
from riemax.manifolds import Euclidean, Manifold, Power, Product, Scaled, Submanifold
from riemax.optim import _rules
from riemax.optim._assign import ManifoldSpec
from riemax.optim._layout import Layout, replace_points
from riemax.optim._lift import as_optimizer
from riemax.optim._optimizer import numbers, optimizer
from riemax.optim._transformation import transformation


def muon(
    learning_rate: optax.ScalarOrSchedule,
    ns_coeffs: Any = (3.4445, -4.7750, 2.0315),
    ns_steps: int = 5,
    beta: ArrayLike = 0.95,
    eps: ArrayLike = 1e-8,
    weight_decay: ArrayLike = 0.0,
    weight_decay_mask: Any = None,
    mu_dtype: Any = None,
    *,
    nesterov: bool = True,
    adam_b1: ArrayLike = 0.9,
    adam_b2: ArrayLike = 0.999,
    adam_eps_root: ArrayLike = 0.0,
    adam_weight_decay: ArrayLike = 0.0,
    adam_learning_rate: optax.ScalarOrSchedule | None = None,
    consistent_rms: ArrayLike | None = None,
    manifold: ManifoldSpec = None,
) -> optax.GradientTransformationExtraArgs:
    """Muon (Jordan et al., 2024) on a manifold: steepest descent in the spectral norm.

    With g the Riemannian gradient: `m = beta m + (1 - beta) g`. Newton-Schulz iterations bring the
    singular values of m near 1, and the step is the tangent part of that. m is transported.

    The manifold must be one of vectors or matrices, with the metric of its ambient space. The
    unconstrained leaves get `optax.contrib.muon`, which takes AdamW for all but matrices.

    Args:
        learning_rate: A number or a schedule. As in optax, it is about the spectral norm of a step,
            times `sqrt(max(1, columns / rows))`.
        ns_coeffs: The coefficients of the iteration.
        ns_steps: The number of iterations.
        beta: The decay of m.
        eps: Added to the norm by which m is divided.
        weight_decay: As for `adamw`.
        weight_decay_mask: As the `mask` of `adamw`.
        mu_dtype: The dtype in which m is stored.
        nesterov: Use Nesterov momentum.
        adam_b1: For the leaves that get AdamW.
        adam_b2: Likewise.
        adam_eps_root: Likewise.
        adam_weight_decay: Likewise.
        adam_learning_rate: Likewise. By default it is `learning_rate`.
        consistent_rms: If given, each entry moves by about this times the rate. 0.2 suits a rate
            that was chosen for Adam.
        manifold: As for `adam`.

    Examples:
        >>> import jax.numpy as jnp, optax, riemax as rx
        >>> opt = rx.optim.muon(0.1, manifold=rx.Stiefel(4, 2))
        >>> x, gradient = jnp.eye(4, 2), jnp.eye(4, 2, -2) * jnp.array([1, 50])
        >>> updates, state = opt.update(gradient, opt.init(x), x)
        >>> print(jnp.diag(updates, -2).round(1))
        [-0.1 -0.1]
    """
    numbers(learning_rate, ns_coeffs, ns_steps, beta, eps, weight_decay)

    def direction(manifold: Manifold, m: Tree, transposed: bool) -> Tree:
        if isinstance(manifold, Product):
            return manifold._map(lambda factor, m: direction(factor, m, transposed), m)
        if isinstance(manifold, Power):
            return jax.vmap(lambda m: direction(manifold.manifold, m, transposed))(m)
        if isinstance(manifold, Scaled):
            return direction(manifold.manifold, m, transposed)
        if not isinstance(manifold, Submanifold) or getattr(m, "ndim", 3) > 2:
            raise TypeError(
                f"muon needs vectors or matrices with the ambient metric, but got {manifold}"
            )
        matrix = m if m.ndim == 2 else m.reshape(-1, 1)
        rows, columns = matrix.shape[:: -1 if transposed else 1]
        size: Any = max(1, columns / rows) ** 0.5
        if consistent_rms is not None:
            size = consistent_rms * max(rows, columns) ** 0.5
        return tree.scale(size, _orthogonalize(matrix, ns_coeffs, ns_steps, eps)).reshape(m.shape)

    def step(site: _rules.Site, g: Tree, m: _rules.Moments) -> tuple[Tree, _rules.Moments]:
        mu = site.average(beta, m.mu, g)
        v = direction(site.manifold, site.estimate(beta, mu, g, nesterov), site.transposed)
        return site.descend(learning_rate, site.manifold.project(site.x, v)), m._replace(mu=mu)

    def plain(mask: Any) -> optax.GradientTransformation:
        return optax.contrib.muon(
            *(learning_rate, ns_coeffs, ns_steps, beta, eps, weight_decay, mask, mu_dtype),
            nesterov=nesterov,
            adam_b1=adam_b1,
            adam_b2=adam_b2,
            adam_eps_root=adam_eps_root,
            adam_weight_decay=adam_weight_decay,
            adam_learning_rate=adam_learning_rate,
            consistent_rms=consistent_rms,
        )

    rule = _rules.Rule(step, _rules.Moments(mu=0), mu_dtype)
    decaying = _rules.with_decay(rule, learning_rate, weight_decay)
    return optimizer(manifold, decaying, plain, mask=weight_decay_mask)


@on_any_mesh
@precise
def _orthogonalize(matrix: Array, ns_coeffs: Any, ns_steps: int, eps: ArrayLike) -> Array:
    without_momentum = optax.contrib.scale_by_muon(ns_coeffs, ns_steps, 0.0, eps, nesterov=False)
    return without_momentum.update(matrix, without_momentum.init(matrix))[0]


def hyperball(
    direction: optax.GradientTransformation, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformationExtraArgs:
    """Hyperball (Wen et al., arXiv:2606.16899): each matrix keeps its first Frobenius norm, r.

    With u the direction, x moves to `x - learning_rate * r * u / |u|`, and is scaled back to the
    norm r. A matrix is any leaf of two or more axes that does not start at 0. The other leaves
    move by `-learning_rate * u`.

    Args:
        direction: A transformation without a learning rate, such as `optax.scale_by_adam()`.
        learning_rate: A number or a schedule: the share of its norm by which a matrix moves.

    Returns:
        A transformation whose state is that of `direction`, the count of steps, and the norms.

    Examples:
        >>> import jax.numpy as jnp, optax, riemax as rx
        >>> opt = rx.optim.hyperball(optax.scale_by_adam(), 0.75)
        >>> x, gradient = jnp.array([[10.0, 0.0]]), jnp.array([[0.0, 1.0]])
        >>> updates, state = opt.update(gradient, opt.init(x), x)
        >>> print(optax.apply_updates(x, updates).round())
        [[ 8. -6.]]
    """
    inner = as_optimizer("direction", direction, "optax.scale_by_adam()")

    def matrices(_: Any, leaf: Any) -> Manifold | None:
        dtype = complex if jnp.iscomplexobj(leaf) else None
        is_matrix = (
            jnp.ndim(leaf) > 1 and jnp.size(leaf) > 0 and jnp.issubdtype(leaf.dtype, jnp.inexact)
        )
        return Euclidean(*jnp.shape(leaf), dtype=dtype) if is_matrix else None

    def start(points: list[Layout], params: Tree) -> optax.OptState:
        leaves = jax.tree.leaves(params)
        radii = [_norm(leaves[layout.span.start]) for layout in points]
        return inner.init(params), jnp.zeros((), "int32"), radii

    def step(
        points: list[Layout], grads: Tree, state: Any, params: Tree, **extra: Any
    ) -> tuple[Tree, optax.OptState]:
        memory, count, radii = state
        rate = learning_rate(count) if callable(learning_rate) else learning_rate
        u, memory = inner.update(grads, memory, params, **extra)
        xs, us = jax.tree.leaves(params), jax.tree.leaves(u)

        def move(layout: Layout, radius: Array) -> list[Array]:
            x, u = xs[layout.span.start], us[layout.span.start]
            onto_sphere = lambda a: tree.scale(tree.divide(radius, _norm(a)), a)
            y = onto_sphere(tree.axpy(-rate, onto_sphere(u), x))
            return [jnp.where(radius == 0, tree.scale(-rate, u), y - x)]

        updates = replace_points(tree.scale(-rate, u), points, map(move, points, radii))
        return updates, (memory, optax.safe_increment(count), radii)

    return transformation(matrices, start, step)


def _norm(a: Array) -> Array:
    """By a sum, which any mesh takes."""
    return tree.safe_sqrt(jnp.sum(abs(a) ** 2))
