"""Which entries of a residual depend on which blocks of x, and which blocks can share a product.

asdex does both about as well, but would make Numba a dependency.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import jit
from riemax.solvers._coordinates import FEW_UNKNOWNS

_SPLIT = 4  # The parts of a group of blocks, at the next level of the search.
_BATCH = 16  # Products in one call.


def find_pattern(residual: Any, x: Tree, of_entry: np.ndarray, most_entries: float) -> Any:
    """A Boolean CSR matrix of rows by blocks, or `None` if it would have too many entries.

    The search begins with all blocks in one group, and splits the groups level by level. To test
    which groups a row depends on, it deals them at random into classes, and moves one class at a
    time. So the products number about the longest row times the logarithm of the size.
    """
    rng, blocks = np.random.default_rng(0), int(of_entry.max()) + 1
    size = tree.real_size(residual.out_shape)
    span = _SPLIT ** int(np.ceil(np.log(blocks) / np.log(_SPLIT)) + (blocks == 1))
    rows, groups = np.arange(size, dtype=np.int32), np.zeros(size, np.int32)

    def sift() -> int:
        """Drop pairs of a row and a group that a test rules out. Returns how many."""
        nonlocal rows, groups
        count = -(-blocks // span)
        classes = min(count, _BATCH * -(-2 * np.bincount(rows, minlength=1).max() // _BATCH) or 1)
        class_of = rng.permutation(count) % classes
        moved = np.empty((classes, size), bool)
        for first in range(0, classes, _BATCH):
            chosen = class_of[of_entry // span] - first
            moved[first : first + _BATCH] = _moved(residual, x, chosen)[: classes - first]
        kept = moved[class_of[groups], rows]
        rows, groups = rows[kept], groups[kept]
        return int(np.sum(~kept)) if classes < count else 0

    def in_dense_row() -> np.ndarray:
        return _is_among_few_dense(np.bincount(rows, minlength=size))[rows]

    while span > 1:
        span //= _SPLIT
        parts = np.tile(np.arange(_SPLIT, dtype=np.int32), len(rows))
        rows, groups = np.repeat(rows, _SPLIT), np.repeat(_SPLIT * groups, _SPLIT) + parts
        rows, groups = rows[groups * span < blocks], groups[groups * span < blocks]
        # A wrong pair that stays is split in turn. So the search need only be thorough at the last
        # level, and before it leaves out a row.
        while sift() > (0 if span == 1 or in_dense_row().any() else len(rows) / _SPLIT):
            pass
        kept = ~in_dense_row()
        rows, groups = rows[kept], groups[kept]
        if len(rows) > most_entries:
            return None
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, groups)), (size, blocks))


def from_user(sparsity: Any, of_entry: np.ndarray) -> Any:
    """The same, from a matrix of rows by entries of the point."""
    entries = np.arange(len(of_entry))
    pattern = sparsity @ scipy.sparse.csr_array((np.ones(len(entries), bool), (entries, of_entry)))
    kept = ~_is_among_few_dense(np.diff(pattern.indptr))
    return scipy.sparse.diags_array(kept, dtype=bool).tocsr() @ pattern


def _is_among_few_dense(lengths: np.ndarray) -> np.ndarray:
    """One dense row would fill the factor. Left out, it costs one more iteration instead."""
    is_dense = lengths > FEW_UNKNOWNS
    return is_dense & (is_dense.sum() <= FEW_UNKNOWNS)


def _moved(residual: Any, x: Tree, classes: np.ndarray) -> np.ndarray:
    return np.asarray(_products(residual, x, classes.astype(np.int32)))


@jit
def _products(residual: Callable[[Tree], Any], x: Tree, classes: Any) -> Array:
    """For each of the first classes, the rows that depend on the entries of x in that class.

    The linearised residual holds its coefficients as arrays. With arbitrary numbers in their place
    no derivative vanishes by accident, and with each condition also negated both branches count.
    """
    flat, unravel = tree.ravel_real(x)
    jacobian = jax.linearize(lambda y: tree.ravel_real(residual(unravel(y))[0])[0], flat)[1]
    coefficients, structure = jax.tree.flatten(jacobian)
    arbitrary = lambda like, seed: 1 + tree.scramble_like(like, seed) / 2
    moves = jnp.where(classes == jnp.arange(_BATCH)[:, None], arbitrary(flat, 0), 0)

    def moved(negated: bool) -> Array:
        def replace(seed: int, a: Array) -> Array:
            if a.dtype == bool:
                return a ^ negated
            return arbitrary(a, seed).astype(a.dtype) if jnp.issubdtype(a.dtype, jnp.inexact) else a

        generic = [replace(seed, jnp.asarray(a)) for seed, a in enumerate(coefficients, 1)]
        # Zeros that pad the result are among those arrays, so the map may have gained an offset.
        affine = jax.tree.unflatten(structure, generic)
        return jax.vmap(lambda move: jax.jvp(affine, (flat,), (move,))[1])(moves) != 0

    has_conditions = any(jnp.issubdtype(jnp.result_type(a), bool) for a in coefficients)
    return moved(False) | moved(True) if has_conditions else moved(False)


def first_slots(pattern: Any, dims: np.ndarray) -> np.ndarray:
    """For each block, the first of the products that carry its columns of the Jacobian.

    Blocks that share no row can share products: Curtis, Powell and Reid, On the estimation of
    sparse Jacobian matrices (1974). This colours them greedily, the widest and busiest first.
    """
    conflicts = (pattern.T @ pattern).tocsr()
    colors = np.full(len(dims), -1)
    widths: list[int] = []
    for block in np.lexsort((-np.diff(conflicts.indptr), -dims)).tolist():
        others = conflicts.indices[conflicts.indptr[block] : conflicts.indptr[block + 1]]
        taken = set(colors[others].tolist())
        colors[block] = color = next(c for c in range(len(widths) + 1) if c not in taken)
        if color == len(widths):
            widths.append(dims[block])
    return (np.cumsum(widths) - widths)[colors]
