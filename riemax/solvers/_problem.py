"""What a solver sees of a problem: values and derivatives at a point, and along a line."""

import contextlib
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import Pytree
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax._jax.control import compute_if
from riemax.manifolds._base import Manifold
from riemax.solvers._costs.differences import hessian_by_differences
from riemax.solvers._rounding import (
    MARGIN,
    ULPS,
    Noise,
    least_noise,
    measure_noise,
    nudged,
)
from riemax.solvers._state import Iterate, Rounding, State
from riemax.solvers._tangent import Linear, TangentSpace

_PROBE_ULPS = MARGIN * ULPS  # The effect of such a probe lies safely above rounding.
_NO_DERIVATIVE_RULE = (NotImplementedError, TypeError, ValueError)  # What JAX raises for that.


class Sample(NamedTuple):
    """The cost and its Euclidean gradient at a point: all that a trial step needs."""

    x: Tree
    value: Array
    egrad: Tree
    aux: Any


class Problem(Pytree):
    """A cost on a manifold, as the driver hands it to a solver.

    Attributes:
        manifold: Where x lives.
    """

    _function: Callable[[Tree], tuple[Array, Any]]  # The cost, and its auxiliary output.
    manifold: Manifold

    _is_minimization: ClassVar[bool] = True  # Whether `grad` and `hessian` are a cost's.
    _definite: ClassVar[bool] = True  # Whether it has no negative curvature at a solution.
    _may_be_unbounded: ClassVar[bool] = True
    _is_nonnegative: ClassVar[bool] = False  # Whether a cost of 0 is known to be the least.

    def cost(self, x: Tree) -> Array:
        """The value alone."""
        return self._function(x)[0]

    def evaluate(self, x: Tree) -> Iterate:
        """The value and the Riemannian gradient."""
        return self._iterate(self._sample(x))

    def hessian(self, x: Tree) -> Linear:
        """The Riemannian Hessian at x, as a function from tangent vectors to tangent vectors."""
        return self._linearize(x)[1]

    # First derivatives.

    def _sample(self, x: Tree) -> Sample:
        (value, aux), g = jax.value_and_grad(self._function, has_aux=True)(x)
        return Sample(x, value, tree.conj(g), aux)

    def _iterate(self, sample: Sample) -> Iterate:
        grad = self.manifold.egrad_to_rgrad(sample.x, sample.egrad)
        grad_norm = TangentSpace(self.manifold, sample.x).safe_norm(grad)
        return Iterate(sample.x, sample.value, grad, grad_norm, sample.aux)

    def _exact_gradient(self, x: Tree) -> Tree:
        """What vanishes at a solution, for derivatives through a solve."""
        return self.evaluate(x).grad

    def _along(self, x: Tree, direction: Tree, t: Array) -> tuple[Sample, Array]:
        """The sample at `retract(x, t direction)`, and the derivative of its value in t."""
        curve = lambda t: self.manifold.retract(x, tree.scale(t, direction))
        y, velocity = jax.jvp(curve, (t,), (jnp.ones_like(t),))
        sample = self._sample(y)
        # Near a solution the Euclidean gradient is nearly normal to the manifold, and would
        # magnify a normal error in the velocity.
        return sample, tree.dot(sample.egrad, self.manifold.project(y, velocity))

    # Second derivatives.

    def _linearize(self, x: Tree) -> tuple[Iterate, Linear]:
        """The iterate at x and the Hessian there, from one evaluation if forward mode works."""

        def gradient(y: Tree) -> tuple[Tree, Sample]:
            sample = self._sample(y)
            return sample.egrad, sample

        try:
            g, derivative, sample = jax.linearize(gradient, x, has_aux=True)
            _check_forward_mode(derivative, x)
        except _NO_DERIVATIVE_RULE:
            sample = self._sample(x)
            g, derivative = self._without_forward_mode(x)
        return self._iterate(sample), self._riemannian_hessian(x, g, derivative)

    def _second_order(self, here: Iterate) -> tuple[Tree, Linear]:
        """The gradient and the Hessian for the termination test, whatever the solver reads."""
        g, derivative = self._without_forward_mode(here.x)
        return here.grad, self._riemannian_hessian(here.x, g, derivative)

    def _without_forward_mode(self, x: Tree) -> tuple[Tree, Linear]:
        """The Euclidean gradient and its derivative: by reverse mode, or else by differences."""
        gradient = lambda y: self._sample(y).egrad
        try:
            g, transposed = jax.vjp(gradient, x)
            jax.eval_shape(transposed, g)
        except _NO_DERIVATIVE_RULE:
            return gradient(x), lambda u: hessian_by_differences(gradient, x, u)
        return g, lambda u: tree.conj(transposed(tree.conj(u))[0])

    def _slope_and_curvature(self, x: Tree, direction: Tree, offset: Tree) -> tuple[Array, Array]:
        """Along a direction, by the quadratic model at x, at an offset from there."""
        g, derivative = self._without_forward_mode(x)
        space = TangentSpace(self.manifold, x)
        v = space.project(direction)
        image = self._riemannian_hessian(x, g, derivative)(v)
        return tree.dot(g, v) + space.inner(image, space.project(offset)), space.inner(image, v)

    def _pseudo_inverse_at(self, space: TangentSpace) -> Linear | None:
        """About the Hessian's, if the problem's structure gives one. It may be singular."""
        return None

    def _refine_model(self, state: State, model: Any, noise: Array) -> tuple[Any, Any]:
        """The termination test's quadratic model, and the evaluations that it has taken."""
        return model, 0

    def _confirm(
        self, state: State, new: Iterate, step: Tree, improves: Array, is_minimum: Array
    ) -> tuple[Array, Array]:
        """What that model says of Newton's step to `new` and of x, as far as it can be trusted."""
        return improves, is_minimum

    def _is_solved(self, state: State, rtol: float) -> Array:
        """The termination test of a problem that is no minimisation."""
        raise NotImplementedError

    def _riemannian_hessian(self, x: Tree, g: Tree, derivative: Linear) -> Linear:
        convert = precise(precise(self.manifold.hessian_at)(x, g))
        return lambda u: convert(u, derivative(u))

    # Rounding.

    def _least_noise(self, state: State) -> Array:
        """A rounding error that the cost is known to have, without measuring."""
        return least_noise(state.value)

    def _noise(self, state: State) -> Noise:
        """The rounding error of the cost at a solver's state."""
        return measure_noise(self.cost, state.x, state.value, state.rounding.value)

    def _noise_if(self, condition: Array, state: State) -> Noise:
        """The same, measured only if the condition holds. Otherwise the least that it can be."""
        least = self._least_noise(state)
        measure = lambda x: self._noise(state._replace(x=x))
        return compute_if(condition, measure, state.x, Noise(least, least))

    # The start.

    def _start(self, x: Tree) -> tuple[Iterate, Rounding]:
        """Evaluate at x, and estimate rounding by evaluating once more a few ulps away."""
        nudge = probe_step(x)
        # A loop, so that the cost is compiled once for both points.
        here, nearby = tree.unstack(lax.map(self.evaluate, tree.stack(x, tree.add(x, nudge))))
        of_grad = TangentSpace(self.manifold, x).safe_norm(tree.sub(nearby.grad, here.grad))
        # The terms that cancel in a cost near 0 are about curvature times the squared size of x.
        of_value = of_grad * self.manifold.norm(x, nudge) / (_PROBE_ULPS * tree.eps(x))
        return here, Rounding(*(jnp.where(jnp.isfinite(a), a, 0) for a in (of_value, of_grad)))

    def _admits(self, here: Iterate, rounding: Rounding) -> Array:
        """Whether a solve may start here."""
        return self.manifold.contains(here.x) & ~self._depends_on_representative(here, rounding)

    def _depends_on_representative(self, here: Iterate, rounding: Rounding) -> Array:
        """Whether the cost differs between two representatives of x, beyond rounding."""
        other = precise(self.manifold._another_representative)(here.x)
        if other is None:
            return jnp.array(False)
        there, nearby = lax.map(self.cost, tree.stack(other, nudged(other, _PROBE_ULPS)))
        noise = least_noise(here.value) + rounding.value + abs(nearby - there)
        return abs(there - here.value) > _PROBE_ULPS * noise


def _check_forward_mode(derivative: Linear, x: Tree) -> None:
    """Raise TypeError if forward mode has gone through a `custom_vjp`.

    JAX would not say so until compilation, but batching makes it say so now. Something that merely
    cannot be batched raises another error, and is no obstacle.
    """
    batch = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1, *a.shape), a.dtype), x)
    with contextlib.suppress(NotImplementedError, ValueError):
        # Adding x gives u its type, which inside `shard_map` says what it varies over.
        jax.eval_shape(jax.vmap(lambda u: derivative(tree.add(u, x))), batch)


def probe_step(x: Tree) -> Tree:
    """A step that moves every entry by between a half and a whole of `_PROBE_ULPS`."""

    def entries(a: Array) -> Array:
        noise = tree.scramble(a.shape, a.real.dtype)
        half = abs(a) * (_PROBE_ULPS * tree.eps(a) / 2)
        return (half * (noise + jnp.sign(noise))).astype(a.dtype)

    return jax.tree.map(entries, x)


def typical_curvature(x: Tree, rounding: Rounding) -> Array:
    """The gradient's change per unit of length, as the probe at the start saw it, or 0."""
    return tree.divide(rounding.grad, rounding.value) * rounding.grad / (_PROBE_ULPS * tree.eps(x))
