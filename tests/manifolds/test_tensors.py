"""Tucker's format and tensor trains, against dense tensors."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import riemax as rx
from riemax._core import tree
from tests.manifolds.cases import gaussian
from tests.optim.support import equations, normal, single

slow = lambda value: pytest.param(value, marks=pytest.mark.slow)
SMALL = pytest.mark.parametrize(
    "manifold",
    [
        rx.TensorTrain((3, 4, 3, 2), (2, 3, 2)),
        slow(rx.Tucker((4, 3, 5, 2), (2, 3, 2, 1))),
        slow(rx.Tucker((5, 4), 2)),
        slow(rx.TensorTrain((5, 4), (1, 2, 1))),
        slow(rx.TensorTrain((2, 2, 2, 2, 2), (2, 3, 2, 1))),
    ],
    ids=repr,
)
KINDS = pytest.mark.parametrize("kind", [rx.Tucker, slow(rx.TensorTrain)])


def dense(manifold, x, xp=jnp):
    if isinstance(manifold, rx.TensorTrain):
        return functools.reduce(lambda a, b: xp.tensordot(a, b, 1), x).reshape(manifold.shape)
    axes = range(len(x[1]))
    operands = [part for i in axes for part in (x[1][i], [len(axes) + i, i])]
    return xp.einsum(x[0], list(axes), *operands, [len(axes) + i for i in axes])


@SMALL
def test_the_geometry_is_that_of_the_dense_tensors(manifold):
    x, y = (manifold.nearest(normal(seed, manifold.shape)) for seed in (0, 1))
    weights = normal(2, manifold.shape)
    of_dense = lambda tensor: jnp.sum(weights * tensor**3)
    cost = lambda x: of_dense(dense(manifold, x))

    @jax.jit
    def projector(x):
        """Onto the tangent space, from the Jacobian of the tensor in all the entries of the arrays."""
        entries, unravel = ravel_pytree(x)
        jacobian = jax.jacfwd(lambda entries: dense(manifold, unravel(entries)).ravel())(entries)
        return jacobian @ jnp.linalg.pinv(jacobian, 1e-10)

    @jax.jit
    def compare(x, y):
        velocity = lambda x, v: jax.jvp(lambda x: dense(manifold, x).ravel(), (x,), (v,))[1]
        gradient = lambda x: projector(x) @ jax.grad(of_dense)(dense(manifold, x)).ravel()
        v = manifold.project(x, gaussian(3, x))
        return {
            "dim": (manifold.dim, jnp.trace(projector(x))),
            "project": (velocity(x, v), velocity(x, gaussian(3, x))),
            "norm": (manifold.norm(x, v), jnp.linalg.norm(velocity(x, v))),
            "gradient": (velocity(x, rx.grad(cost, manifold)(x)), gradient(x)),
            "hessian": (velocity(x, rx.hvp(cost, manifold)(x, v)), projector(x) @ jax.jvp(gradient, (x,), (v,))[1]),
            "transport": (velocity(y, manifold.transport(x, y, v)), projector(y) @ velocity(x, v)),
            "to_dense": (manifold.to_dense(x), dense(manifold, x)),
            "entries": (manifold.entries(x, np.moveaxis(np.indices(manifold.shape), 0, -1)), dense(manifold, x)),
            "nearest": (dense(manifold, manifold.nearest(gaussian(4, x))), dense(manifold, gaussian(4, x))),
        }

    for name, (actual, expected) in compare(x, y).items():
        np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-12 * np.abs(expected).max(), err_msg=name)


@KINDS
def test_truncation_is_exact_at_the_rank_or_below_and_has_derivatives_at_repeated_values(kind):
    manifold = kind((4, 3, 5), 2)
    diagonal = np.zeros(manifold.shape)
    diagonal[0, 0, 0] = diagonal[1, 1, 1] = 1
    tensors = np.stack([diagonal, np.ones(manifold.shape), 0 * diagonal, 1e-100 * diagonal])
    x = manifold.nearest(tensors)
    assert manifold.contains(x).all()
    np.testing.assert_allclose(manifold.to_dense(x), tensors, atol=1e-14)

    truncate = jax.jit(lambda a: jnp.sum(normal(0, manifold.shape) * manifold.to_dense(manifold.nearest(a))))
    gradient, direction, h = jax.jit(jax.grad(truncate)), normal(1, manifold.shape), 1e-6
    for tensor in (diagonal, normal(2, manifold.shape)):
        ahead, behind = tensor + h * direction, tensor - h * direction
        assert np.vdot(gradient(tensor), direction) == pytest.approx((truncate(ahead) - truncate(behind)) / (2 * h))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [rx.Tucker, rx.TensorTrain])
def test_small_singular_values_keep_their_digits_in_float32(kind):
    manifold = kind((6, 5, 7), 3)
    bases = [np.linalg.qr(normal(seed, (n, 3)))[0] for seed, n in enumerate(manifold.shape)]
    target = np.einsum("a,ia,ja,ka->ijk", [1, 1e-2, 1e-4], *bases)
    cost = lambda x, target: jnp.sum((manifold.to_dense(x) - target) ** 2)
    result = rx.minimize(cost, manifold, manifold.random_point(jax.random.key(0), "float32"), (single(target),))
    assert result.success and result.value < 1e-11


@pytest.mark.parametrize("manifold", [rx.Tucker((1000,) * 4, 3), slow(rx.TensorTrain((10,) * 12, 3))], ids=repr)
def test_nothing_is_as_large_as_the_tensor(manifold):
    def everything(key):
        x = manifold.random_point(key)
        v = rx.hvp(lambda x: manifold.entries(x, np.ones(len(manifold.shape), int)), manifold)(x, x)
        y = manifold.nearest(manifold.retract(x, v))
        return manifold.norm(y, manifold.transport(x, y, v)), manifold.contains(y)

    largest = max(out.aval.size for e in equations(jax.make_jaxpr(everything)(jax.random.key(0))) for out in e.outvars)
    assert largest <= tree.size(jax.eval_shape(manifold.random_point, jax.random.key(0)))


def test_indices_and_nested_lists():
    manifold = rx.TensorTrain((2, 3), 1)
    x = np.ones((1, 2, 1)) / 2**0.5, np.arange(3.0).reshape(1, 3, 1) * 2**0.5
    np.testing.assert_allclose(manifold.entries(x, [[0, -1], [0, 3], [1, 1]]), [2, np.nan, 1])
    np.testing.assert_allclose(manifold.entries(x, ([0, 0], [1, 2])), [1, 2])
    np.testing.assert_allclose(manifold.to_dense(manifold.nearest([[0, 1, 2]] * 2)), [[0, 1, 2]] * 2, atol=1e-14)
    with pytest.raises(ValueError, match="last axis of length 2"):
        manifold.entries(x, [0, 0, 0])
    with pytest.raises(TypeError, match="integers"):
        manifold.entries(x, [0.0, 0.0])
    assert not manifold.contains((x[0], 0 * x[1]))
