"""Update rules at one point: optax's, with each square replaced by a factor's squared norm.

For a rate per entry, that is divided by the factor's number of entries when it is used. A step is
a sum of tangent vectors, each scaled factor by factor, so it is tangent and needs no projection.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.manifolds import Manifold
from riemax.optim import _factors


class Moments(NamedTuple):
    """What a rule remembers; `None` where it has no use for a field.

    `OptimizerState` describes them.
    """

    mu: Tree = None
    trace: Tree = None
    nu: Tree = None
    nu_max: Tree = None


TANGENT_MOMENTS = ("mu", "trace")


class Site(NamedTuple):
    """Where and when a step is taken."""

    manifold: Manifold
    x: Tree
    earlier_steps: Array
    entries: Tree  # Of each factor, among which its squared norm is shared.
    decays: Tree  # For each array, whether weight decay applies.
    transposed: bool  # As in `View`.

    def square(self, v: Tree) -> Tree:
        return _factors.squares(self.manifold, self.x, v)

    def real(self, setting: ArrayLike) -> Any:
        """A setting in the point's precision.

        Injected ones take the widest dtype of all parameters, even complex.
        """
        if isinstance(setting, int | float):
            return setting
        return jnp.real(setting).astype(jnp.finfo(jnp.result_type(*jax.tree.leaves(self.x))).dtype)

    def now(self, setting: optax.ScalarOrSchedule) -> Any:
        return self.real(setting(self.earlier_steps) if callable(setting) else setting)

    def descend(self, learning_rate: optax.ScalarOrSchedule, v: Tree) -> Tree:
        return tree.scale(-self.now(learning_rate), v)

    def average(self, decay: ArrayLike, old: Tree, new: Tree) -> Tree:
        return tree.axpy(self.real(decay), old, tree.scale(1 - self.real(decay), new))

    def debias(self, decay: ArrayLike, moment: Tree, ahead: int = 0) -> Tree:
        """`moment / (1 - decay**steps)`, without the cancellation that costs three digits."""
        steps = self.real(self.earlier_steps) + 1 + ahead
        rate = jnp.asarray(1 - self.real(decay), steps.dtype)
        return tree.scale(-1 / jnp.expm1(steps * jnp.log1p(-rate)), moment)

    def estimate(self, decay: ArrayLike, mu: Tree, g: Tree, nesterov: bool) -> Tree:
        """Of the gradient, from its moving average and its latest value."""
        if nesterov:
            return self.average(decay, self.debias(decay, mu, ahead=1), self.debias(decay, g))
        return self.debias(decay, mu)

    def normalize(self, v: Tree, nu: Tree, inside: ArrayLike, outside: ArrayLike) -> Tree:
        """`v / (sqrt(nu / entries + inside) + outside)`, factor by factor."""

        def divide(array: Array, square: Array, entries: Any) -> Array:
            root = jnp.sqrt(square / entries + self.real(inside)) + self.real(outside)
            return array * _factors.spread(tree.divide(1, root).astype(square.dtype), array)

        return jax.tree.map(divide, v, nu, self.entries)


class Rule(NamedTuple):
    """`step(site, gradient, moments)` gives the tangent step and the new moments."""

    step: Callable[[Site, Tree, Moments], tuple[Tree, Moments]]
    start: Moments  # the number that fills each field
    dtype: Any = None  # in which the tangent moments are stored


def with_decay(
    rule: Rule, learning_rate: optax.ScalarOrSchedule, weight_decay: optax.ScalarOrSchedule
) -> Rule:
    def step(site: Site, g: Tree, m: Moments) -> tuple[Tree, Moments]:
        v, m = rule.step(site, g, m)
        outward = tree.rescale(site.decays, site.manifold._outward(site.x))
        return tree.axpy(site.now(weight_decay), site.descend(learning_rate, outward), v), m

    return rule._replace(step=step)


def _accumulate(
    site: Site, momentum: ArrayLike | None, nesterov: bool, v: Tree, m: Moments
) -> tuple[Tree, Moments]:
    if momentum is None:
        return v, m
    trace = tree.axpy(site.real(momentum), m.trace, v)
    return tree.axpy(site.real(momentum), trace, v) if nesterov else trace, m._replace(trace=trace)


def sgd(
    learning_rate: optax.ScalarOrSchedule, momentum: ArrayLike | None, nesterov: bool, dtype: Any
) -> Rule:
    def step(site: Site, g: Tree, m: Moments) -> tuple[Tree, Moments]:
        direction, m = _accumulate(site, momentum, nesterov, g, m)
        return site.descend(learning_rate, direction), m

    return Rule(step, Moments(trace=None if momentum is None else 0), dtype)


def adam(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike,
    b2: ArrayLike,
    eps: ArrayLike,
    eps_root: ArrayLike,
    dtype: Any,
    *,
    nesterov: bool = False,
    running_max: bool = False,
    debias_mu: bool = True,
    debias_nu: bool = True,
) -> Rule:
    def step(site: Site, g: Tree, m: Moments) -> tuple[Tree, Moments]:
        m = m._replace(mu=site.average(b1, m.mu, g), nu=site.average(b2, m.nu, site.square(g)))
        mu = site.estimate(b1, m.mu, g, nesterov) if debias_mu else m.mu
        nu = site.debias(b2, m.nu) if debias_nu else m.nu
        if running_max:
            nu = jax.tree.map(jnp.maximum, m.nu_max, nu)
            m = m._replace(nu_max=nu)
        return site.descend(learning_rate, site.normalize(mu, nu, eps_root, eps)), m

    return Rule(step, Moments(mu=0, nu=0, nu_max=0 if running_max else None), dtype)


def adagrad(learning_rate: optax.ScalarOrSchedule, initial: ArrayLike, eps: ArrayLike) -> Rule:
    def step(site: Site, g: Tree, m: Moments) -> tuple[Tree, Moments]:
        nu = tree.add(m.nu, site.square(g))
        return site.descend(learning_rate, site.normalize(g, nu, eps, 0)), Moments(nu=nu)

    return Rule(step, Moments(nu=initial))


def rmsprop(
    learning_rate: optax.ScalarOrSchedule,
    decay: ArrayLike,
    eps: ArrayLike,
    initial: ArrayLike,
    eps_in_sqrt: bool,
    centered: bool,
    momentum: ArrayLike | None,
    nesterov: bool,
    debias: bool,
) -> Rule:
    def step(site: Site, g: Tree, m: Moments) -> tuple[Tree, Moments]:
        estimate = lambda moment: site.debias(decay, moment) if debias else moment
        m = m._replace(nu=site.average(decay, m.nu, site.square(g)))
        nu = estimate(m.nu)
        if centered:
            m = m._replace(mu=site.average(decay, m.mu, g))
            # A transport that lengthens the mean could make the variance negative.
            nu = jax.tree.map(lambda a, b: jnp.maximum(a - b, 0), nu, site.square(estimate(m.mu)))
        direction = site.normalize(g, nu, eps, 0) if eps_in_sqrt else site.normalize(g, nu, 0, eps)
        return _accumulate(site, momentum, nesterov, site.descend(learning_rate, direction), m)

    return Rule(
        step, Moments(mu=0 if centered else None, trace=None if momentum is None else 0, nu=initial)
    )
