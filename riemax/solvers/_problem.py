"""What a solver sees of a problem: values and derivatives at a point, and along a line."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.closure import close
from riemax._core.control import compute_if
from riemax._core.pytree import Pytree, precise
from riemax._core.tree import Tree
from riemax._linalg.operators import as_operator, is_sparse
from riemax.manifolds._base import Manifold
from riemax.solvers._differences import directional_difference
from riemax.solvers._linear import Linear, TangentSpace
from riemax.solvers._rounding import MARGIN, ULPS, Noise, least_noise, measure_noise, nudged


class Sample(NamedTuple):
    """The cost and its Euclidean gradient at a point: all that a trial step needs."""

    x: Tree
    value: Array
    egrad: Tree
    aux: Any


class Iterate(NamedTuple):
    """A point that a solver moves to. The solve ends when `grad_norm` is small."""

    x: Tree
    value: Array
    grad: Tree
    grad_norm: Array
    aux: Any


class Rounding(NamedTuple):
    """Estimates, from the start, of how far rounding moves the cost and its gradient. Neither decides on success."""

    value: Array
    grad: Array


_PROBE_ULPS = MARGIN * ULPS  # The probe's effect lies safely above what rounding allows.


class Problem(Pytree):
    """Minimise `function(x)[0]` over a manifold; `function(x)[1]` is auxiliary output."""

    function: Callable[[Tree], tuple[Array, Any]]
    manifold: Manifold

    self_adjoint: ClassVar[bool] = True  # Whether `hessian` is.

    def cost(self, x: Tree) -> Array:
        return self.function(x)[0]

    def sample(self, x: Tree) -> Sample:
        (value, aux), g = jax.value_and_grad(self.function, has_aux=True)(x)
        return Sample(x, value, tree.conj(g), aux)

    def iterate(self, sample: Sample) -> Iterate:
        grad = self.manifold.egrad_to_rgrad(sample.x, sample.egrad)
        return Iterate(sample.x, sample.value, grad, TangentSpace(self.manifold, sample.x).safe_norm(grad), sample.aux)

    def evaluate(self, x: Tree) -> Iterate:
        return self.iterate(self.sample(x))

    def hessian(self, x: Tree) -> Callable[[Tree], Tree]:
        return self.linearize(x)[1]

    def linearize(self, x: Tree) -> tuple[Iterate, Callable[[Tree], Tree]]:
        """The iterate at x and the Hessian there, from one evaluation."""

        def gradient(y: Tree) -> tuple[Tree, Sample]:
            sample = self.sample(y)
            return sample.egrad, sample

        g, derivative, sample = jax.linearize(gradient, x, has_aux=True)
        convert = precise(precise(self.manifold.hessian_at)(x, g))
        return self.iterate(sample), lambda u: convert(u, derivative(u))

    def second_order(self, here: Iterate) -> tuple[Tree, Linear]:
        """The gradient and the Hessian, for any solver: by differences if the cost has no second derivative.

        This takes reverse mode twice, which JAX refuses while tracing. Forward mode can fail as late as compilation.
        """
        gradient = lambda y: self.sample(y).egrad
        try:
            g, transposed = jax.vjp(gradient, here.x)
            jax.eval_shape(transposed, g)
            derivative = lambda u: tree.conj(transposed(tree.conj(u))[0])
        except (NotImplementedError, TypeError, ValueError):
            g, derivative = gradient(here.x), lambda u: directional_difference(gradient, here.x, u)
        convert = precise(precise(self.manifold.hessian_at)(here.x, g))
        return here.grad, lambda u: convert(u, derivative(u))

    def along(self, x: Tree, direction: Tree, t: Array) -> tuple[Sample, Array]:
        """The sample at `retract(x, t direction)`, and the derivative of its value in t."""
        curve = lambda t: self.manifold.retract(x, tree.scale(t, direction))
        y, velocity = jax.jvp(curve, (t,), (jnp.ones_like(t),))
        sample = self.sample(y)
        # Near a solution the Euclidean gradient is nearly normal, and would magnify a normal error in the velocity.
        return sample, tree.dot(sample.egrad, self.manifold.project(y, velocity))

    def start(self, x: Tree) -> tuple[Iterate, Rounding]:
        """Evaluate at x, and measure rounding by evaluating once more a few ulps away."""
        nudge = _nudge(x)
        # A loop, so that the cost is compiled once for both.
        both = jax.lax.map(self.evaluate, jax.tree.map(lambda a, d: jnp.stack([a, a + d]), x, nudge))
        here, nearby = (jax.tree.map(lambda a, i=i: a[i], both) for i in range(2))
        grad = TangentSpace(self.manifold, x).safe_norm(tree.sub(nearby.grad, here.grad))
        # Curvature times the squared size of x, in ulps: the size of the terms that cancel in a cost near 0.
        value = grad * self.manifold.norm(x, nudge) / (_PROBE_ULPS * tree.eps(x))
        return here, Rounding(*(jnp.where(jnp.isfinite(a), a, 0) for a in (value, grad)))

    def least_noise(self, state: Any) -> Array:
        """A rounding error that the cost is known to have, without measuring."""
        return least_noise(state.value)

    def noise(self, state: Any) -> Noise:
        """The rounding error of the cost at a solver's state."""
        return measure_noise(self.cost, state.x, state.value, state.rounding.value, ULPS)

    def noise_if(self, condition: Array, state: Any) -> Noise:
        """The same, measured only if the condition holds. Otherwise the least that it can be."""
        least = self.least_noise(state)
        return compute_if(condition, lambda x: self.noise(state._replace(x=x)), state.x, Noise(least, least))

    def admits(self, here: Iterate, rounding: Rounding) -> Array:
        """Whether a solve may start here."""
        return self.manifold.contains(here.x) & ~self.depends_on_representative(here, rounding)

    def depends_on_representative(self, here: Iterate, rounding: Rounding) -> Array:
        """Whether the cost differs between two representatives of x by more than rounding could explain."""
        other = precise(self.manifold._another_representative)(here.x)
        if other is None:
            return jnp.array(False)
        pair = jax.tree.map(lambda *both: jnp.stack(both), other, nudged(other, _PROBE_ULPS))
        there, nearby = jax.lax.map(self.cost, pair)
        noise = least_noise(here.value) + rounding.value + abs(nearby - there)
        return abs(there - here.value) > _PROBE_ULPS * noise


def _nudge(x: Tree) -> Tree:
    def entries(a: Array) -> Array:
        noise = tree.scramble(a.shape, a.real.dtype)
        return (abs(a) * (_PROBE_ULPS * tree.eps(a) / 2) * (noise + jnp.sign(noise))).astype(a.dtype)

    return jax.tree.map(entries, x)


def typical_curvature(x: Tree, rounding: Rounding) -> Array:
    """The gradient's change per unit of length, as the probe of `Problem.start` saw it; 0 if it saw none."""
    return tree.divide(rounding.grad, rounding.value) * rounding.grad / (_PROBE_ULPS * tree.eps(x))


def extent(manifold: Manifold, x: Tree) -> Array:
    """A length that is large for a step from x: its own, and at least 1."""
    return jnp.fmax(manifold.norm(x, manifold.project(x, x)), 1)


def close_over(name: str, fn: Callable[..., Any], x: Tree, args: Any, has_aux: bool) -> Any:
    """`x -> (output, aux)` as a pytree, from a user's `fn(x, *args)`."""
    if not callable(fn):
        raise TypeError(f"{name} must be a function, got {type(fn).__name__}")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, got {type(args).__name__}; write args=(a,) for one argument")
    args = tuple(as_operator(a) if hasattr(a, "tocsr") and is_sparse(a) else a for a in args)
    closure = close(fn, x, args)
    if has_aux and not (isinstance(closure.out_shape, tuple | list) and len(closure.out_shape) == 2):
        raise TypeError(f"with has_aux=True, {name} must return a pair (output, aux), got {closure.out_shape}")
    return WithAux(closure, has_aux)


class WithAux(Pytree):
    """`x -> (output, aux)`, whether or not the user's function has an aux."""

    closure: Any
    has_aux: bool

    @property
    def out_shape(self) -> Tree:
        return self.closure.out_shape[0] if self.has_aux else self.closure.out_shape

    def __call__(self, x: Tree) -> tuple[Any, Any]:
        return tuple(self.closure(x)) if self.has_aux else (self.closure(x), None)


def minimization(cost: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool) -> Problem:
    function = close_over("cost", cost, x, args, has_aux)
    out = function.out_shape
    if getattr(out, "shape", None) != () or not jnp.issubdtype(out.dtype, jnp.floating):
        hint = "; pass has_aux=True if it returns (value, aux)" if isinstance(out, tuple) else ""
        raise TypeError(f"cost must return a real floating scalar, got {out}{hint}")
    return Problem(function, manifold)
