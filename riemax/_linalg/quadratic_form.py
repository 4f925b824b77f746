"""`x'Ax` for a symmetric operator A, with derivatives in x that take one product."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._core import tree
from riemax._jax.compilation import with_promotion
from riemax._jax.derivatives import is_zero


@jax.custom_jvp
@with_promotion
def _quadratic_form(a: Any, x: Array) -> Array:
    return tree.dot(x, a @ x)


@with_promotion
def _quadratic_form_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (a, x), (da, dx) = primals, tangents
    ax = a @ x
    change = jnp.zeros((), ax.real.dtype) if is_zero(dx) else 2 * tree.dot(ax, dx)
    if not is_zero(da):
        da = jax.tree.map(lambda t: np.zeros(t.shape, t.dtype) if is_zero(t) else t, da)
        change += jax.jvp(lambda b: tree.dot(x, b @ x), (a,), (da,))[1]
    return tree.dot(x, ax), change


_quadratic_form.defjvp(_quadratic_form_jvp, symbolic_zeros=True)
# JAX makes a new rule object on each trace. Behind one `jit`, two costs that use it are still the
# same program.
quadratic_form = jax.jit(_quadratic_form)


DENSE_FORM = "<riemax.dense_quadratic_form>"  # Its name in a traced cost, which no `def` can have.


def _dense_quadratic_form(a: Any, x: Array) -> Array:
    return _quadratic_form(a, x)


_dense_quadratic_form.__name__ = DENSE_FORM
dense_quadratic_form = jax.jit(_dense_quadratic_form)
