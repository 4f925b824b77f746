"""From a sum of squares to its sparse form."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from riemax._core import tree
from riemax._core.checks import is_traced
from riemax._core.tree import Tree
from riemax._jax.closure.operations import makes_integers
from riemax._jax.compilation import jit
from riemax._jax.meshes.manual import varying_axes
from riemax._linalg.direct.ordering import TooLarge, memory
from riemax._linalg.direct.pencil import product_work
from riemax._linalg.direct.recent import Recent
from riemax.solvers._coordinates import FEW_UNKNOWNS
from riemax.solvers._least_squares.jacobian import solve_iteratively
from riemax.solvers._least_squares.problem import ResidualProblem
from riemax.solvers._least_squares.sparse.coordinates import Blocks
from riemax.solvers._least_squares.sparse.pattern import find_pattern, from_user
from riemax.solvers._least_squares.sparse.problem import SparseProblem, Sparsity
from riemax.solvers._tangent import PROBES, TangentSpace

# Conjugate gradients that gain four digits in this many iterations are not worth replacing.
_REDUCTION, _FEW_ITERATIONS = 1e-4, 100
_BYTES_PER_ENTRY = 128  # Of the pattern, while the search splits it.


class GivenPattern:
    """A user's pattern, as a static field: equal ones share their compilation."""

    def __init__(self, sparsity: Any) -> None:
        try:
            matrix = scipy.sparse.csr_array(
                sparsity if scipy.sparse.issparse(sparsity) else np.asarray(sparsity) != 0
            )
            _, _ = matrix.shape
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"sparsity must be a SciPy sparse matrix or a 2-D array, "
                f"got {type(sparsity).__name__}"
            ) from error
        self.shape = matrix.shape
        self._indices = tuple(a.astype(np.int64).tobytes() for a in (matrix.indices, matrix.indptr))

    @property
    def matrix(self) -> Any:
        indices, indptr = (np.frombuffer(a, np.int64).copy() for a in self._indices)
        return scipy.sparse.csr_array((np.ones(len(indices), bool), indices, indptr), self.shape)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GivenPattern) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self._indices)

    def __repr__(self) -> str:
        return f"<pattern of shape {self.shape}>"


@dataclasses.dataclass
class _Known:
    """What has been learnt of one residual with one set of indices."""

    sparsity: Sparsity | None = None
    pays: bool | None = None

    @property
    def nbytes(self) -> int:
        return 2**25  # Mostly the factors that it keeps.


_known = Recent(2**28)


def as_sparse(problem: ResidualProblem, x: Tree, given: GivenPattern | None) -> SparseProblem:
    known = _recall(problem, x, given)
    if known.sparsity is None:
        known.sparsity = _analyze(problem, x, given, memory() / _BYTES_PER_ENTRY)
    known.sparsity.equations.ordering.require_room("the normal equations", "use linear_solver='cg'")
    return SparseProblem(problem._function, problem.manifold, known.sparsity)


def sparse_if_it_pays(problem: ResidualProblem, x: Tree) -> ResidualProblem:
    """That is, if conjugate gradients at x would take longer than a factorisation."""
    known = _recall(problem, x, None)
    if known.pays is None and not _iteration_suffices(problem, x, _FEW_ITERATIONS):
        if known.sparsity is None:
            rows = tree.real_size(problem._function.residual.out_shape)
            most_entries = min(FEW_UNKNOWNS * rows, memory() / _BYTES_PER_ENTRY)
            with contextlib.suppress(TooLarge):
                known.sparsity = _analyze(problem, x, None, most_entries)
        price = np.inf if known.sparsity is None else _price(known.sparsity)
        if price > TangentSpace(problem.manifold, x).budget():
            known.pays = False
        elif price <= _FEW_ITERATIONS or not _iteration_suffices(problem, x, int(price)):
            known.pays = True
    return as_sparse(problem, x, None) if known.pays else problem


def _price(sparsity: Sparsity) -> float:
    """Of a step, in iterations of CGLS, which take two products each."""
    equations = sparsity.equations
    return (sparsity.products + equations.ordering.work / product_work(equations.pattern)) / 2


def _iteration_suffices(problem: ResidualProblem, x: Tree, budget: int) -> bool:
    with jax.ensure_compile_time_eval():
        return bool(_iterations(problem, x, budget) < budget)


@jit
def _iterations(problem: ResidualProblem, x: Tree, budget: Any) -> Array:
    residual, jacobian = jax.linearize(problem._weighted_at(x), x)
    space, b = TangentSpace(problem.manifold, x), tree.scramble_like(residual, PROBES)
    return (solve_iteratively(space, jacobian, b, 0, _REDUCTION, budget).products - PROBES) // 2


def _recall(problem: ResidualProblem, x: Tree, given: GivenPattern | None) -> _Known:
    residual = problem._function.residual
    leaves, structure = jax.tree.flatten((residual, problem.manifold, x))
    indices = [a for a in leaves if jnp.issubdtype(jnp.result_type(a), jnp.integer)]
    if given is not None:
        indices = []
    elif varying_axes(leaves):
        raise ValueError(
            "linear_solver='sparse' cannot find the Jacobian's pattern inside shard_map; "
            "pass sparsity=, or use rx.batched"
        )
    elif is_traced(indices):
        raise ValueError(
            "linear_solver='sparse' cannot find the Jacobian's pattern, because the residual reads "
            "traced integers; keep its indices as NumPy arrays outside jit, or pass sparsity="
        )
    elif makes_integers(residual.closure.jaxpr):
        indices = [a for a in jax.tree.leaves(residual) if not (is_traced(a) or _is_key(a))]
    return _known.get((structure, given), indices, _Known)


def _analyze(
    problem: ResidualProblem, x: Tree, given: GivenPattern | None, most_entries: float
) -> Sparsity:
    residual, blocks = problem._function.residual, Blocks.of(problem.manifold, x)
    with jax.ensure_compile_time_eval():
        if given is None:
            function, point = jax.tree.map(_stand_in, (residual, x))
            pattern = find_pattern(function, point, blocks.of_entry, most_entries)
        else:
            pattern = from_user(_in_real_numbers(given, residual.out_shape, x), blocks.of_entry)

        # A row of length k puts k^2 entries into the normal equations, unless other rows overlap.
        widths = None if pattern is None else (pattern @ blocks.dims).astype(float)
        if widths is None or min(widths @ widths, blocks.dims.sum() ** 2.0) > memory() / 32:
            raise TooLarge("the Jacobian is too dense to fit in memory; use linear_solver='cg'")
        return jax.tree.map(jnp.asarray, Sparsity.of(pattern, blocks))


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _stand_in(leaf: Any) -> Any:
    if not is_traced(leaf):
        return leaf
    if _is_key(leaf):
        return jnp.broadcast_to(jax.random.key(0, impl=jax.random.key_impl(leaf)), leaf.shape)
    return np.random.default_rng(0).uniform(0.5, 1, leaf.shape).astype(leaf.dtype)


def _in_real_numbers(given: GivenPattern, residual: Tree, x: Tree) -> Any:
    """The user's matrix, with a row or a column for each part of a complex entry."""
    if given.shape != (shape := (tree.size(residual), tree.size(x))):
        raise ValueError(
            f"sparsity must have shape {shape}, with a row for each entry of the residual and a "
            f"column for each entry of the point, got {given.shape}"
        )

    def entries(arrays: Tree) -> np.ndarray:
        leaves = jax.tree.leaves(arrays)
        own = np.split(np.arange(tree.size(arrays)), np.cumsum([a.size for a in leaves]))
        return np.concatenate([np.tile(i, 1 + (a.dtype.kind == "c")) for i, a in zip(own, leaves)])

    return given.matrix[entries(residual)][:, entries(x)]
