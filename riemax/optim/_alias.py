"""The named optimizers.

Each takes the arguments of its namesake in optax, and is that namesake on free leaves.
"""

from typing import Any

import optax
from jax.typing import ArrayLike

from riemax.optim import _rules
from riemax.optim._assign import ManifoldSpec
from riemax.optim._optimizer import numbers, optimizer


def sgd(
    learning_rate: optax.ScalarOrSchedule,
    momentum: ArrayLike | None = None,
    nesterov: bool = False,
    accumulator_dtype: Any = None,
    *,
    manifold: ManifoldSpec = None,
) -> optax.GradientTransformationExtraArgs:
    """Riemannian stochastic gradient descent (Bonnabel, 2013), with transported momentum.

    With g the Riemannian gradient: `m = momentum * m + g`, and the step is `-learning_rate * m`.

    Args:
        learning_rate: A number or a schedule.
        momentum: The decay of m, or `None` for plain gradient steps.
        nesterov: Step along `g + momentum * m` instead.
        accumulator_dtype: The dtype in which m is stored.
        manifold: As for `adam`.

    Examples:
        >>> import jax.numpy as jnp, optax, riemax as rx
        >>> opt = rx.optim.sgd(0.75, momentum=0.9, manifold=rx.Sphere(2))
        >>> x, gradient = jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0])
        >>> updates, state = opt.update(gradient, opt.init(x), x)
        >>> print(optax.apply_updates(x, updates).round(3))
        [ 0.8 -0.6]
    """
    settings = numbers(learning_rate, momentum, nesterov, accumulator_dtype)
    return optimizer(manifold, _rules.sgd(*settings), lambda _: optax.sgd(*settings))


def adam(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    eps_root: ArrayLike = 0.0,
    mu_dtype: Any = None,
    *,
    nesterov: bool = False,
    rate_per: str = "entry",
    manifold: ManifoldSpec = None,
) -> optax.GradientTransformationExtraArgs:
    """Riemannian Adam (Bécigneul and Ganea, 2019).

    With g the Riemannian gradient: `m = b1 m + (1 - b1) g` and `v = b2 v + (1 - b2) mean(g^2)`.
    After bias correction, x takes the step `-learning_rate * m / (sqrt(v + eps_root) + eps)` along
    the manifold, and m is transported. `mean(g^2)` is one number for each factor: its squared norm
    over its number of entries.

    Args:
        learning_rate: A number or a schedule.
        b1: The decay of m.
        b2: The decay of v.
        eps: Added to the denominator.
        eps_root: Added under the square root.
        mu_dtype: The dtype in which m is stored.
        nesterov: Use Nesterov momentum.
        rate_per: `"entry"`: each entry moves by about the rate, as in optax. `"point"`: a whole
            factor moves that far, as in Geoopt, since `mean(g^2)` is replaced by the squared norm.
        manifold: One manifold for all leaves; a prefix of the parameter tree, with `None` for
            unconstrained subtrees; or a function `(path, leaf) -> manifold or None` of a leaf's JAX
            key path and shape. By default no leaf is constrained. A manifold that is being trained
            is given, in that tree or by that function, as a function `params -> manifold`. `Axes`
            may stand for any manifold.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, riemax as rx
        >>> manifold = {"w": rx.Sphere(2), "b": None}
        >>> params = {"w": jnp.array([1.0, 0.0]), "b": jnp.zeros(1)}
        >>> opt = rx.optim.adam(0.75, rate_per="point", manifold=manifold)
        >>> grads = jax.grad(lambda p: p["w"][1] + p["b"][0])(params)
        >>> updates, state = opt.update(grads, opt.init(params), params)
        >>> print(optax.apply_updates(params, updates)["w"].round(3))
        [ 0.8 -0.6]
    """
    settings = numbers(learning_rate, b1, b2, eps, eps_root, mu_dtype)
    rule = _rules.adam(*settings, nesterov=nesterov)
    return optimizer(manifold, rule, lambda _: optax.adam(*settings, nesterov=nesterov), rate_per)


def adamw(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    eps_root: ArrayLike = 0.0,
    mu_dtype: Any = None,
    weight_decay: optax.ScalarOrSchedule = 1e-4,
    mask: Any = None,
    *,
    nesterov: bool = False,
    rate_per: str = "entry",
    manifold: ManifoldSpec = None,
) -> optax.GradientTransformationExtraArgs:
    """`adam`, with decoupled weight decay (Loshchilov and Hutter, 2019).

    A point decays along the tangent part of `-x`. On spheres and orthonormal columns that is 0.

    Args:
        learning_rate: A number or a schedule.
        b1: The decay of the first moment.
        b2: The decay of the second moment.
        eps: Added to the denominator.
        eps_root: Added under the square root.
        mu_dtype: The dtype in which the first moment is stored.
        weight_decay: The strength of the decay, which the learning rate multiplies.
        mask: A tree of booleans, or a function from the parameters to one: which leaves decay.
        nesterov: Use Nesterov momentum.
        rate_per: As for `adam`.
        manifold: As for `adam`.

    Examples:
        >>> import jax.numpy as jnp, optax, riemax as rx
        >>> opt = rx.optim.adamw(0.75, weight_decay=0.1, rate_per="point", manifold=rx.Sphere(2))
        >>> x, gradient = jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0])
        >>> updates, state = opt.update(gradient, opt.init(x), x)
        >>> print(optax.apply_updates(x, updates).round(3))
        [ 0.8 -0.6]
    """
    settings = numbers(learning_rate, b1, b2, eps, eps_root, mu_dtype)
    rule = _rules.with_decay(_rules.adam(*settings, nesterov=nesterov), learning_rate, weight_decay)
    plain = lambda mask: optax.adamw(*settings, weight_decay, mask, nesterov=nesterov)
    return optimizer(manifold, rule, plain, rate_per, mask)


def amsgrad(
    learning_rate: optax.ScalarOrSchedule,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    eps_root: ArrayLike = 0.0,
    mu_dtype: Any = None,
    bias_correction_mu: bool = True,
    bias_correction_nu: bool = True,
    *,
    rate_per: str = "entry",
    manifold: ManifoldSpec = None,
) -> optax.GradientTransformationExtraArgs:
    """`adam`, dividing by the largest second moment so far.

    This is the Riemannian AMSGrad of Bécigneul and Ganea (2019).

    Args:
        learning_rate: A number or a schedule.
        b1: The decay of the first moment.
        b2: The decay of the second moment.
        eps: Added to the denominator.
        eps_root: Added under the square root.
        mu_dtype: The dtype in which the first moment is stored.
        bias_correction_mu: Correct the first moment for its start at zero.
        bias_correction_nu: Correct the second moment likewise.
        rate_per: As for `adam`.
        manifold: As for `adam`.

    Examples:
        >>> import jax.numpy as jnp, optax, riemax as rx
        >>> opt = rx.optim.amsgrad(0.75, rate_per="point", manifold=rx.Sphere(2))
        >>> x, gradient = jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0])
        >>> updates, state = opt.update(gradient, opt.init(x), x)
        >>> print(optax.apply_updates(x, updates).round(3))
        [ 0.8 -0.6]
    """
    settings = numbers(learning_rate, b1, b2, eps, eps_root, mu_dtype)
    rule = _rules.adam(
        *settings, running_max=True, debias_mu=bias_correction_mu, debias_nu=bias_correction_nu
    )
    return optimizer(
        manifold,
        rule,
        lambda _: optax.amsgrad(*settings, bias_correction_mu, bias_correction_nu),
        rate_per,
    )


def adagrad(
    learning_rate: optax.ScalarOrSchedule,
    initial_accumulator_value: ArrayLike = 0.1,
    eps: ArrayLike = 1e-7,
    *,
    rate_per: str = "entry",
    manifold: ManifoldSpec = None,
) -> optax.GradientTransformationExtraArgs:
    """Riemannian AdaGrad (Bécigneul and Ganea, 2019).

    With g the Riemannian gradient: `v = v + mean(g^2)`, and the step is
    `-learning_rate * g / sqrt(v + eps)`.

    Args:
        learning_rate: A number or a schedule.
        initial_accumulator_value: The first value of v.
        eps: Added under the square root.
        rate_per: As for `adam`.
        manifold: As for `adam`.

    Examples:
        >>> import jax.numpy as jnp, optax, riemax as rx
        >>> opt = rx.optim.adagrad(0.75, 0.0, rate_per="point", manifold=rx.Sphere(2))
        >>> x, gradient = jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0])
        >>> updates, state = opt.update(gradient, opt.init(x), x)
        >>> print(optax.apply_updates(x, updates).round(3))
        [ 0.8 -0.6]
    """
    settings = numbers(learning_rate, initial_accumulator_value, eps)
    return optimizer(
        manifold, _rules.adagrad(*settings), lambda _: optax.adagrad(*settings), rate_per
    )


def rmsprop(
    learning_rate: optax.ScalarOrSchedule,
    decay: ArrayLike = 0.9,
    eps: ArrayLike = 1e-8,
    initial_scale: ArrayLike = 0.0,
    eps_in_sqrt: bool = True,
    centered: bool = False,
    momentum: ArrayLike | None = None,
    nesterov: bool = False,
    bias_correction: bool = False,
    *,
    rate_per: str = "entry",
    manifold: ManifoldSpec = None,
) -> optax.GradientTransformationExtraArgs:
    """Riemannian RMSProp (after Tieleman and Hinton, 2012).

    With g the Riemannian gradient: `v = decay * v + (1 - decay) mean(g^2)`, and the step is
    `-learning_rate * g / sqrt(v + eps)`.

    Args:
        learning_rate: A number or a schedule.
        decay: The decay of v.
        eps: Keeps the denominator from zero.
        initial_scale: The first value of v.
        eps_in_sqrt: Add `eps` under the square root, not after it.
        centered: Subtract from v the squared norm of the transported mean gradient.
        momentum: The decay of a transported sum of steps, or `None`.
        nesterov: Use Nesterov momentum.
        bias_correction: Correct the averages for their start at zero.
        rate_per: As for `adam`.
        manifold: As for `adam`.

    Examples:
        >>> import jax.numpy as jnp, optax, riemax as rx
        >>> opt = rx.optim.rmsprop(0.75, 0.0, rate_per="point", manifold=rx.Sphere(2))
        >>> x, gradient = jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0])
        >>> updates, state = opt.update(gradient, opt.init(x), x)
        >>> print(optax.apply_updates(x, updates).round(3))
        [ 0.8 -0.6]
    """
    settings = numbers(
        learning_rate,
        decay,
        eps,
        initial_scale,
        eps_in_sqrt,
        centered,
        momentum,
        nesterov,
        bias_correction,
    )
    return optimizer(
        manifold, _rules.rmsprop(*settings), lambda _: optax.rmsprop(*settings), rate_per
    )
