"""The inverse of a sparse positive definite M, and a root F with `M = F F'`, as a JAX primitive.

Results are NaN unless M is definite and its factor fits in memory. The derivative of the root is
taken as `dF = dM F^-' / 2`. That is not the one of Cholesky's factor, but it keeps `M = F F'`, and
so serves whatever does not depend on which root is used.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core.checks import is_traced
from riemax._core.pytree import Pytree
from riemax._jax.primitives import (
    instantiate_zeros,
    is_constant,
    lower_fun,
    moving,
    primitive,
)
from riemax._linalg.direct.callback import on_host
from riemax._linalg.direct.factor import Factor, Root
from riemax._linalg.direct.ordering import Ordering, find_ordering, memory
from riemax._linalg.direct.recent import Recent
from riemax._linalg.matrix import ASYMMETRY_ULPS
from riemax._linalg.operators import Operator

_ADJOINT = {
    "invert": "invert",
    "multiply": "multiply_adjoint",
    "multiply_adjoint": "multiply",
    "solve": "solve_adjoint",
    "solve_adjoint": "solve",
}


class SparseRoot(Pytree):
    """Each method takes a vector, or the columns of a matrix."""

    matrix: Operator

    def invert(self, v: Array) -> Array:
        """M^-1 v."""
        return self._apply("invert", v)

    def multiply(self, v: Array) -> Array:
        """F v."""
        return self._apply("multiply", v)

    def multiply_adjoint(self, v: Array) -> Array:
        """F' v."""
        return self._apply("multiply_adjoint", v)

    def solve(self, v: Array) -> Array:
        """F^-1 v."""
        return self._apply("solve", v)

    def solve_adjoint(self, v: Array) -> Array:
        """F^-' v."""
        return self._apply("solve_adjoint", v)

    def require_room(self, name: str) -> None:
        """Raise if the factor would not fit in memory. A traced matrix passes."""
        if not is_traced(self):
            ordering = _factored(jax.tree.map(np.asarray, self.matrix)).ordering
            ordering.require_room(name, "use a diagonal or a sparser matrix")

    def is_valid(self) -> Array:
        """Whether M is Hermitian and definite, and its factor fits."""
        has_factor = lambda matrix: _factored(matrix).factor is not None
        return on_host(has_factor, jax.ShapeDtypeStruct((), bool), self.matrix)

    def _apply(self, name: str, v: Array) -> Array:
        leaves, structure = jax.tree.flatten(self.matrix)
        return _primitive.bind(v, *leaves, name=name, structure=structure)


def is_hermitian(matrix: Any, dtype: Any) -> bool:
    """Whether a SciPy matrix is, to the rounding of this type."""
    asymmetry = abs((matrix - matrix.T.conj()).data).max(initial=0)
    return asymmetry <= ASYMMETRY_ULPS * np.finfo(dtype).eps * abs(matrix.data).max(initial=0)


class _Factored:
    def __init__(self, matrix: Operator) -> None:
        m = matrix._to_scipy()
        self.ordering: Ordering = find_ordering(m)
        self.factor, self.nbytes = None, 0
        dtype = jax.tree.leaves(matrix)[0].dtype  # Every layout has its values first.
        if self.ordering.order is not None and is_hermitian(m, dtype):
            factor = Factor((m + m.T.conj()) / 2, self.ordering)
            if factor.is_definite:
                self.factor, self.nbytes = factor, 2 * factor.nbytes
        self._is_real = m.dtype.kind != "c"

    @functools.cached_property
    def _root(self) -> Root:
        assert self.factor is not None
        return Root(self.factor)

    def apply(self, name: str, v: np.ndarray) -> np.ndarray:
        if self.factor is None:
            return np.nan * v
        if self._is_real and v.dtype.kind == "c":
            return self.apply(name, v.real) + 1j * self.apply(name, v.imag)
        operation = self.factor.solve if name == "invert" else getattr(self._root, name)
        return operation(v.reshape(len(v), -1)).reshape(v.shape)


_factors = Recent(memory() // 8)


def _factored(matrix: Operator) -> _Factored:
    leaves, structure = jax.tree.flatten(matrix)
    return _factors.get(structure, leaves, lambda: _Factored(matrix))


def _evaluate(v: Array, *leaves: Array, name: str, structure: Any) -> Array:
    apply = lambda matrix, v: _factored(matrix).apply(name, v)
    return on_host(apply, v, jax.tree.unflatten(structure, leaves), v)


def _jvp(primals: Any, tangents: Any, name: str, structure: Any) -> tuple[Array, Array]:
    (v, *leaves), (dv, *dleaves) = primals, tangents
    root = SparseRoot(jax.tree.unflatten(structure, leaves))
    y = root._apply(name, v)
    terms = [] if is_constant(dv) else [root._apply(name, dv)]
    if moving(dleaves):
        terms.append(_through_matrix(root, jax.tree.unflatten(structure, dleaves), name, v, y))
    return y, sum(terms[1:], terms[0])


def _through_matrix(root: SparseRoot, change: Any, name: str, v: Array, y: Array) -> Array:
    """The derivative of y, the result for v, along the Hermitian part of a change of M."""
    change = jax.tree.map(instantiate_zeros, change, is_leaf=is_constant)

    def dm(u: Array) -> Array:
        columns = u.reshape(len(u), -1)
        product = lambda m: (m @ columns + (m.T @ columns.conj()).conj()) / 2
        return jax.jvp(product, (root.matrix,), (change,))[1].reshape(u.shape).astype(u.dtype)

    match name:
        case "invert":
            return -root.invert(dm(y))
        case "multiply":
            return dm(root.solve_adjoint(v)) / 2
        case "multiply_adjoint":
            return root.solve(dm(v)) / 2
        case "solve":
            return -root.solve(dm(root.solve_adjoint(y))) / 2
        case _:
            return -root.invert(dm(y)) / 2


def _transpose(cotangent: Any, v: Any, *leaves: Array, name: str, structure: Any) -> list[Any]:
    conjugate = instantiate_zeros(cotangent).conj()
    image = _primitive.bind(conjugate, *leaves, name=_ADJOINT[name], structure=structure)
    return [image.conj(), *[None] * len(leaves)]


def _batch(operands: Any, axes: Any, **settings: Any) -> tuple[Array, int]:
    if all(axis is None for axis in axes[1:]):  # The batch joins the columns of one solve.
        v = jnp.moveaxis(operands[0], axes[0], -1)
        return _primitive.bind(v, *operands[1:], **settings), v.ndim - 1
    batched = {i: jnp.moveaxis(operands[i], ax, 0) for i, ax in enumerate(axes) if ax is not None}
    one = lambda own: _primitive.bind(*(own.get(i, a) for i, a in enumerate(operands)), **settings)
    return lax.map(one, batched), 0


_primitive = primitive(
    "sparse_root",
    _evaluate,
    lambda v, *leaves, **settings: v.update(weak_type=False),
    lower=lower_fun(_evaluate, multiple_results=False),
    cacheable=False,
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)
