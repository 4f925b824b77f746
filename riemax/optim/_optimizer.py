"""One optax transformation from two: a rule for the points, and optax's own for the rest."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from riemax._core.arrays import make_readable
from riemax._core.tree import Tree
from riemax._jax.compilation import with_promotion
from riemax.optim._assign import ManifoldSpec, check_spec, unbox
from riemax.optim._groups import map_points
from riemax.optim._layout import (
    Layout,
    as_dense,
    cast_like,
    check_start,
    check_update,
    layouts,
    widen,
)
from riemax.optim._learned import carry_points, count_the_carry
from riemax.optim._rules import TANGENT_MOMENTS, Moments, Rule, Site, factor_squares


class OptimizerState(NamedTuple):
    """The state of `sgd`, `adam`, `adamw`, `amsgrad`, `adagrad` and `rmsprop`.

    Each moment is a tree like the parameters, with `optax.MaskedNode()` in place of unconstrained
    leaves, or `None` if the optimizer has no use for it.

    Attributes:
        count: The number of steps taken.
        mu: The moving average of the Riemannian gradient, tangent at the current parameters.
        trace: The momentum of `sgd` and `rmsprop`, tangent at the current parameters.
        nu: The second moment, one number for each factor. Every array of a factor holds a copy of
            it.
        nu_max: The largest second moment so far, for `amsgrad`.
        unconstrained: The state of optax's own optimizer for the unconstrained leaves.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> state = rx.optim.adam(0.1, manifold=rx.Stiefel(5, 2)).init(jnp.eye(5, 2))
        >>> state.mu.shape, state.nu.shape
        ((5, 2), ())
    """

    # Saved states hold these names: never change one.
    count: Array  # type: ignore[assignment]
    mu: Tree
    trace: Tree
    nu: Tree
    nu_max: Tree
    unconstrained: optax.OptState


def optimizer(
    spec: ManifoldSpec, rule: Rule, plain: Callable[[Tree], optax.GradientTransformation]
) -> optax.GradientTransformationExtraArgs:
    """Join `rule` to `plain(params)`, the optimizer of the unconstrained leaves."""
    check_spec(spec)
    fields = [name for name, value in rule.start._asdict().items() if value is not None]

    @with_promotion
    def init(params: Tree) -> OptimizerState:
        params = make_readable("params", params)
        points = layouts(spec, params)
        leaves, structure = jax.tree.flatten(params)
        check_start(points, leaves)
        moments = dict.fromkeys(Moments._fields)
        for name in fields:
            starts = (_start(rule, name, layout, leaves[layout.span]) for layout in points)
            moment = jax.tree.unflatten(
                structure, _replace([optax.MaskedNode()] * len(leaves), points, starts)
            )
            moments[name] = moment if name in TANGENT_MOMENTS else unbox(moment)
        rest = plain(params).init(_without(points, params))
        return OptimizerState(count=jnp.zeros((), jnp.int32), unconstrained=rest, **moments)

    @with_promotion
    def update(
        grads: Tree, state: OptimizerState, params: Tree = None, **extra: Any
    ) -> tuple[Tree, OptimizerState]:
        del extra  # Meant for other members of a chain.
        grads, params = as_dense(grads), make_readable("params", params)
        points = check_update(spec, grads, params)
        grads = count_the_carry(points, params, grads)
        leaves, (gradients, structure) = jax.tree.leaves(params), jax.tree.flatten(grads)
        stored = {name: _split(points, getattr(state, name), name) for name in fields}
        stepped = map_points(
            functools.partial(_step, rule, state.count),
            points,
            [leaves[layout.span] for layout in points],
            [gradients[layout.span] for layout in points],
            [{name: stored[name][index] for name in fields} for index in range(len(points))],
        )
        moves = [move for move, _ in stepped]
        stored = {name: [new[name] for _, new in stepped] for name in fields}

        free, rest = plain(grads if params is None else params).update(
            _without(points, grads), state.unconstrained, _without(points, params)
        )
        slots = cast(Any, structure).flatten_up_to(free)
        updates = jax.tree.unflatten(structure, _replace(slots, points, moves))
        updates, carries = carry_points(points, params, updates)
        for name in (name for name in fields if name in TANGENT_MOMENTS):
            stored[name] = [carry(arrays) for carry, arrays in zip(carries, stored[name])]
        moments = {
            name: jax.tree.unflatten(
                jax.tree.structure(getattr(state, name)), jax.tree.leaves(stored[name])
            )
            for name in fields
        }
        return updates, state._replace(
            count=optax.safe_increment(state.count), unconstrained=rest, **moments
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _start(rule: Rule, name: str, layout: Layout, leaves: Sequence[Array]) -> list[Array]:
    if name in TANGENT_MOMENTS:
        # A real storage type would drop half of a complex moment.
        return [
            jnp.zeros_like(a, None if jnp.iscomplexobj(a) else rule.dtype)
            for a in map(widen, leaves)
        ]
    # Computed, and not merely shaped, so that the moments of a stack are sharded as the stack is.
    x = layout.read(leaves)
    squares = factor_squares(layout.manifold, x, x)
    return [
        jnp.full_like(square, getattr(rule.start, name).real) for square in jax.tree.leaves(squares)
    ]


def _step(
    rule: Rule,
    count: Array,
    layout: Layout,
    leaves: Sequence[Array],
    grads: Sequence[Array],
    stored: dict[str, list[Array]],
) -> tuple[list[Array], dict[str, list[Array]]]:
    """The updates of one point's leaves, and its moments at the new point."""
    manifold, x = layout.manifold, layout.point(leaves)

    def load(name: str) -> Tree:
        arrays = stored[name]
        if name in TANGENT_MOMENTS:
            return layout.read(cast_like(arrays, jax.tree.leaves(x)))
        return layout.structure.unflatten(arrays)

    old = Moments(**{name: load(name) for name in stored})
    step, new = rule.step(Site(manifold, x, count), layout.gradient(x, grads), old)
    y = manifold._take_step(x, step)

    def store(name: str) -> list[Array]:
        moment = getattr(new, name)
        arrays = (
            layout.write(manifold.transport(x, y, moment))
            if name in TANGENT_MOMENTS
            else jax.tree.leaves(moment)
        )
        return cast_like(arrays, stored[name])

    return layout.updates(leaves, y), {name: store(name) for name in stored}


def _split(points: Sequence[Layout], moment: Tree, name: str) -> list[list[Array]]:
    """A moment's arrays, point by point."""
    arrays, parts = jax.tree.leaves(moment), []
    for layout in points:
        part, arrays = arrays[: len(layout.views)], arrays[len(layout.views) :]
        shapes = [view.shape for view in layout.views]
        if len(part) < len(shapes) or (
            name in TANGENT_MOMENTS and list(map(jnp.shape, part)) != shapes
        ):
            raise ValueError(
                f"state.{name} does not fit {layout.name}: "
                "make the state with this optimizer's init"
            )
        parts.append(part)
    return parts


def _replace(
    leaves: Sequence[Any], points: Sequence[Layout], parts: Iterable[Sequence[Any]]
) -> list[Any]:
    replaced = list(leaves)
    for layout, part in zip(points, parts):
        replaced[layout.span] = part
    return replaced


def _without(points: Sequence[Layout], params: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(params)
    return jax.tree.unflatten(
        structure, _replace(leaves, points, ([optax.MaskedNode()] * len(p.views) for p in points))
    )
