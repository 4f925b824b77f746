"""A Hermitian problem as a real one of twice the size, in the variables `(Re x, Im x)`.

Its objective is `x'Ax / 2 + Re(b'x)`, and its matrix has each eigenvalue of A twice.
"""

from typing import Any

import jax
import jax.numpy as jnp
import scipy
from jax import Array

from riemax._jax.compilation import jit
from riemax._linalg.operators import DenseOperator, Operator
from riemax.subproblem._input import Request


@jit
def as_real(request: Request) -> Request:
    operator, norm = request.operator, request.norm
    if isinstance(operator, DenseOperator):
        operator = DenseOperator(_split_matrix(operator.matrix))
    else:
        operator = _RealForm(operator)
    if isinstance(norm, Operator):
        norm = _RealForm(norm)
    elif norm is not None:
        norm = jnp.tile(norm, 2) if norm.ndim == 1 else _split_matrix(norm)
    x0 = None if request.x0 is None else _split(request.x0)
    return request._replace(operator=operator, b=_split(request.b), norm=norm, x0=x0)


def as_complex(v: Array) -> Array:
    return jax.lax.complex(*jnp.split(v, 2))


def _split(z: Array) -> Array:
    return jnp.concatenate([z.real, z.imag])


def _split_matrix(a: Array) -> Array:
    return jnp.block([[a.real, -a.imag], [a.imag, a.real]])


class _RealForm(Operator):
    hermitian: Operator

    @property
    def shape(self) -> Any:
        return self.hermitian.shape and tuple(2 * size for size in self.hermitian.shape)

    @property
    def T(self) -> Operator:
        return self

    def _apply(self, v: Array) -> Array:
        return _split(self.hermitian @ as_complex(v))

    def _floor(self) -> Any:
        return self.hermitian._floor()

    @property
    def _is_sparse(self) -> bool:
        return self.hermitian._is_sparse

    def _to_scipy(self) -> Any:
        a = self.hermitian._to_scipy()
        return scipy.sparse.block_array([[a.real, -a.imag], [a.imag, a.real]], format="csr")
