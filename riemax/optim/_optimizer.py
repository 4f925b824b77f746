"""One optax transformation from two: a rule for the points, and optax's own for the rest."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_choice
from riemax._core.tree import Tree
from riemax.manifolds import Manifold
from riemax.optim import _factors
from riemax.optim._assign import ManifoldSpec, unbox
from riemax.optim._axes import Axes
from riemax.optim._groups import map_points
from riemax.optim._layout import Layout, only_points, replace_points
from riemax.optim._learned import carry_points
from riemax.optim._rules import TANGENT_MOMENTS, Moments, Rule, Site
from riemax.optim._transformation import transformation


class OptimizerState(NamedTuple):
    """The state of `sgd`, `adam`, `adamw`, `amsgrad`, `adagrad`, `rmsprop` and `muon`.

    Each moment is a tree like the parameters, with `optax.MaskedNode()` in place of unconstrained
    leaves, or `None` if the optimizer has no use for it.

    Attributes:
        count: The number of steps taken.
        mu: The moving average of the Riemannian gradient, tangent at the current parameters.
        trace: The momentum of `sgd` and `rmsprop`, tangent at the current parameters.
        nu: The second moment: the mean squared norm of each factor. Every array of a factor holds a
            copy of it.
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


def numbers(*values: Any) -> tuple[Any, ...]:
    """The settings of an optimizer, unless a manifold has slipped in among them."""
    is_manifold = lambda node: isinstance(node, Manifold | Axes)
    if any(map(is_manifold, jax.tree.leaves(values, is_manifold))):
        raise TypeError(
            "a manifold came where a number was expected: pass it by keyword, as manifold=..."
        )
    return values


def optimizer(
    spec: ManifoldSpec,
    rule: Rule,
    plain: Callable[[Any], optax.GradientTransformation],
    rate_per: str = "point",
    mask: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """Join `rule` to `plain(mask)`, the optimizer of the unconstrained leaves."""
    check_choice("rate_per", rate_per, ("entry", "point"))
    fields = [name for name, value in rule.start._asdict().items() if value is not None]
    per_entry = rate_per == "entry"

    def mask_of(params: Tree) -> Tree:
        """A mask written for optax expects the whole tree, constrained leaves included."""
        return mask(params) if callable(mask) and jax.tree_util.all_leaves([mask]) else mask

    def start(points: list[Layout], params: Tree) -> OptimizerState:
        leaves, moments = jax.tree.leaves(params), dict.fromkeys(Moments._fields)
        for name in fields:
            starts = (_start(rule, name, per_entry, p, leaves[p.span]) for p in points)
            moment = only_points(params, points, starts)
            moments[name] = moment if name in TANGENT_MOMENTS else unbox(moment)
        rest = plain(mask_of(params)).init(_without(points, params))
        return OptimizerState(count=jnp.zeros((), jnp.int32), unconstrained=rest, **moments)

    def step(
        points: list[Layout], grads: Tree, state: OptimizerState, params: Tree, **extra: Any
    ) -> tuple[Tree, OptimizerState]:
        del extra  # Meant for other members of a chain.
        leaves, (gradients, structure) = jax.tree.leaves(params), jax.tree.flatten(grads)
        decayed = mask_of(grads if params is None else params)
        decays = jax.tree.leaves(jax.tree.broadcast(True if decayed is None else decayed, grads))
        stored = {name: _split(points, getattr(state, name), name) for name in fields}
        stepped = map_points(
            functools.partial(_step, rule, per_entry, state.count),
            points,
            *([arrays[layout.span] for layout in points] for arrays in (leaves, gradients, decays)),
            [{name: stored[name][index] for name in fields} for index in range(len(points))],
        )
        stored = {name: [new[name] for _, new in stepped] for name in fields}

        free, rest = plain(decayed).update(
            _without(points, grads), state.unconstrained, _without(points, params)
        )
        slots = cast(Any, structure).flatten_up_to(free)
        for layout, (move, _) in zip(points, stepped):
            slots[layout.span] = move
        updates, carries = carry_points(points, params, jax.tree.unflatten(structure, slots))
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

    return transformation(spec, start, step)


def _entries(per_entry: bool, manifold: Manifold, x: Tree) -> Tree:
    return _factors.entries(manifold, x) if per_entry else jax.tree.map(lambda _: 1, x)


def _start(
    rule: Rule, name: str, per_entry: bool, layout: Layout, leaves: Sequence[Array]
) -> list[Array]:
    if name in TANGENT_MOMENTS:
        # A real storage type would drop half of a complex moment.
        return [jnp.zeros_like(a, None if jnp.iscomplexobj(a) else rule.dtype) for a in leaves]
    # Computed, and not merely shaped, so that the moments of a stack are sharded as the stack is.
    x, first = layout.read(leaves), getattr(rule.start, name).real
    squares = jax.tree.map(
        lambda a: jnp.full_like(a, first), _factors.squares(layout.manifold, x, x)
    )
    return jax.tree.leaves(tree.rescale(_entries(per_entry, layout.manifold, x), squares))


def _step(
    rule: Rule,
    per_entry: bool,
    count: Array,
    layout: Layout,
    leaves: Sequence[Array],
    grads: Sequence[Array],
    decays: Sequence[Any],
    stored: dict[str, list[Array]],
) -> tuple[list[Array], dict[str, list[Array]]]:
    """The updates of one point's leaves, and its moments at the new point."""
    manifold, x, g = layout.manifold, layout.read(leaves), layout.read(grads)
    as_point, entries = layout.structure.unflatten, _entries(per_entry, manifold, x)
    old = {
        name: layout.read_like(arrays, x) if name in TANGENT_MOMENTS else as_point(arrays)
        for name, arrays in stored.items()
    }
    site = Site(manifold, x, count, entries, as_point(decays), layout.views[0].transposed)
    step, moments = rule.step(site, manifold.egrad_to_rgrad(x, g), Moments(**old))
    y = layout.step(x, step)
    carry = lambda name, moment: (
        manifold.transport(x, y, moment) if name in TANGENT_MOMENTS else moment
    )
    new = [carry(name, getattr(moments, name)) for name in old]
    y, *new = _factors.unless_overflow(manifold, g, [y, *new], [x, *old.values()])

    def store(name: str, moment: Tree) -> list[Array]:
        arrays = layout.write(moment) if name in TANGENT_MOMENTS else jax.tree.leaves(moment)
        return tree.cast_like(arrays, stored[name])

    return layout.updates(x, y), dict(zip(old, map(store, old, new)))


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


def _without(points: Sequence[Layout], params: Tree) -> Tree:
    return replace_points(params, points, ([optax.MaskedNode()] * len(p.views) for p in points))
