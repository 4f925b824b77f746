"""A sum of squares whose Jacobian is formed as a sparse matrix, and factored on the host.

The factor serves as the preconditioner of conjugate gradients on the true Jacobian, which then take
a few steps. So a pattern that lacks an entry costs time, and never gives a wrong step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax._linalg.direct.callback import on_host
from riemax._linalg.direct.normal_equations import NormalEquations
from riemax.manifolds._euclidean import Euclidean
from riemax.solvers._least_squares.jacobian import LinearStep
from riemax.solvers._least_squares.problem import ResidualProblem
from riemax.solvers._least_squares.sparse.coordinates import Blocks, Chart, Frame
from riemax.solvers._least_squares.sparse.pattern import first_slots
from riemax.solvers._linear_solvers import PreconditionedSpace, cgls
from riemax.solvers._tangent import Linear, TangentSpace


class Sparsity(Pytree):
    """How to read the Jacobian from a few products with it."""

    chart: Chart
    slots: Any  # For each coordinate, the product that carries its column.
    rows: Any  # Of the Jacobian's entries, product by product, and then some padding.
    starts: Any  # Of each product's entries.
    most_entries: int = static()  # In one product.
    equations: NormalEquations = static()

    @classmethod
    def of(cls, pattern: Any, blocks: Blocks) -> "Sparsity":
        chart, of_coordinate = Chart.of(blocks)
        columns = np.arange(len(of_coordinate))
        is_first = np.diff(of_coordinate, prepend=-1) != 0
        within_block = columns - np.maximum.accumulate(np.where(is_first, columns, 0))
        slots = first_slots(pattern, blocks.dims)[of_coordinate] + within_block

        shape = len(blocks.dims), len(columns)
        widen = scipy.sparse.csr_array(
            (np.ones(len(columns), bool), (of_coordinate, columns)), shape
        )
        jacobian = (pattern @ widen).tocoo()
        order = np.argsort(slots[jacobian.col], kind="stable")
        rows, columns = (indices[order].astype(np.int32) for indices in jacobian.coords)
        entries = scipy.sparse.coo_array((jacobian.data, (rows, columns)), jacobian.shape)

        counts = np.bincount(slots[columns], minlength=1)
        starts, most = np.cumsum(counts) - counts, int(counts.max())
        slots, starts = slots.astype(np.int32), starts.astype(np.int32)
        return cls(chart, slots, np.pad(rows, (0, most)), starts, most, NormalEquations(entries))

    @property
    def products(self) -> int:
        return len(self.starts)

    def at(self, space: TangentSpace, jacobian: Linear) -> "SparseJacobian":
        frame, dtype = self.chart.at(space), tree.ravel_real(space.x)[0].dtype

        def read_product(slot: Array, values: Array) -> Array:
            """It writes past its own entries, where the next product will write again."""
            image = jacobian(frame.ambient((self.slots == slot).astype(dtype)))
            rows = lax.dynamic_slice_in_dim(self.rows, self.starts[slot], self.most_entries)
            entries = tree.ravel_real(image)[0][rows].astype(dtype)
            return lax.dynamic_update_slice_in_dim(values, entries, self.starts[slot], 0)

        # One at a time, the products stay in the cache. That is faster than a batch of them.
        values = lax.fori_loop(0, self.products, read_product, jnp.zeros(len(self.rows), dtype))
        values = values[: self.equations.pattern.nnz]
        like = jax.ShapeDtypeStruct(self.slots.shape, dtype)
        lengths = on_host(self.equations.column_lengths, like, values)
        return SparseJacobian(self, frame, jacobian, values, lengths)


class SparseJacobian(NamedTuple):
    """The Jacobian at a point, in coordinates that give its columns the length 1."""

    sparsity: Sparsity
    frame: Frame
    jacobian: Linear
    values: Array
    lengths: Array

    def solve(self, b: Tree, damping: Any, budget: int) -> LinearStep:
        """By CGLS, with the damping as further rows of the Jacobian.

        It goes on to the rounding of the cost, since the factor hides curvatures below its damping.
        """
        damping = jnp.asarray(damping, self.lengths.dtype)
        zero = jnp.zeros_like(self.lengths)
        apply = lambda u: (self.jacobian(self._vector(u)), jnp.sqrt(damping) * u)
        transpose = jax.linear_transpose(apply, zero)

        coordinates = TangentSpace(Euclidean(len(zero)), zero)
        space = PreconditionedSpace(coordinates, lambda g: self._invert(damping, g))
        fit = cgls(
            space,
            lambda pair: apply(pair.vector),
            lambda residual: space.from_gradient(transpose(tree.conj(residual))[0]),
            (tree.neg(b), zero),
            tree.dot,
            budget=budget,
            gradient_target=tree.eps(zero) ** 0.5 * tree.norm(b),
        )
        length = tree.norm(fit.solution.vector)
        return LinearStep(
            step=self._vector(fit.solution.vector),
            length=length,
            change=fit.change - damping * length**2 / 2,
            products=self.sparsity.products + 2 * fit.iterations + 1,
        )

    def pseudo_inverse(self) -> Linear:
        """About that of `J'J`, as a map of the tangent space.

        Only a whole pattern tells the null space. With any other the map has none, and its damping
        is the mean curvature that the pattern lacks.
        """
        probe, equations = tree.scramble_like(self.lengths), self.sparsity.equations
        image = tree.ravel_real(self.jacobian(self._vector(probe)))[0].astype(probe.dtype)
        error = image - on_host(equations.multiply, image, self.values, probe / self.lengths)
        lacking = tree.dot(error, error) / tree.dot(probe, probe)

        def apply(v: Tree) -> Tree:
            slopes = jax.grad(lambda u: self.frame.space.inner(self._vector(u), v))(0 * probe)
            return self._vector(self._invert(lacking, slopes, lacking <= tree.eps(probe)))

        return apply

    def _vector(self, u: Array) -> Tree:
        return self.frame.vector(u / self.lengths)

    def _invert(self, damping: Array, g: Array, in_range: Any = False) -> Array:
        operands = self.values, damping, g, jnp.asarray(in_range)
        return on_host(self.sparsity.equations.solve, g, *operands, takes_batches=True)


class SparseProblem(ResidualProblem):
    sparsity: Sparsity

    def _pseudo_inverse_at(self, space: TangentSpace) -> Linear:
        jacobian = jax.linearize(self._weighted_at(space.x), space.x)[1]
        return self.sparsity.at(space, jacobian).pseudo_inverse()
