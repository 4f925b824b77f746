"""The matrix-free method."""

import functools

from riemax._core import tree
from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.status import Status
from riemax._linalg.trust_region.by_lanczos import solve_by_lanczos
from riemax._linalg.trust_region.candidate import Candidate
from riemax.subproblem._certificate import certify_candidate
from riemax.subproblem._descent.rounds import descend_and_reflect
from riemax.subproblem._methods.base import Method
from riemax.subproblem._problem import UnitProblem

_WARM_STEPS = 1000  # A start that needs more is no better than none.


class Lanczos(Method):
    """Solve in the Krylov space of b, and certify the answer in that of a random vector.

    In the Lanczos basis Q of the first space, A is a small tridiagonal matrix T, and

        x = -|b| Q (T - mu)^-1 e_1, with the mu that gives x the right length.

    See Gould, Lucidi, Roma and Toint, *Solving the trust-region subproblem using the Lanczos
    method* (1999). The second space adds the certificate and the hard case.

    A Krylov space has no use for a warm start. So from `x0` it first descends as `Reflection()`
    does, and starts afresh only if that does not finish soon.

    Args:
        max_vectors: The Lanczos vectors stored for each of the two spaces. Later ones are computed
            a second time when needed, so this trades memory for products, at the same accuracy. By
            default at most 384, and about two million entries.
        max_steps: The most steps in each space; by default 200 (n + 1), up to the larger of n and
            30,000.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> product = lambda v: jnp.arange(-1.0, 99) * v
        >>> sol = rx.btrs(product, jnp.zeros(100), method=rx.subproblem.Lanczos(max_vectors=50))
        >>> print(f"{sol.success} {sol.value:.3f}")
        True -0.500
    """

    max_vectors: int | None = static(default=None, kw_only=True)
    max_steps: int | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.max_vectors is not None:
            check_count("max_vectors", self.max_vectors)
        if self.max_steps is not None:
            check_count("max_steps", self.max_steps, least=2)

    def _find(self, problem: UnitProblem) -> Candidate:
        limits = problem.limits(self.max_steps, self.max_vectors)
        from_scratch = functools.partial(
            solve_by_lanczos,
            problem.symmetric_map,
            problem.b,
            functools.partial(problem.noise, 0),
            limits,
            problem.accuracy,
            problem.ball,
            problem.certify,
            floor=problem.operator._floor() / problem.scale,
            shares_passes=problem.operator._shares_passes,
        )
        if problem.x0 is None:
            return from_scratch()

        warm = descend_and_reflect(problem, max_steps=min(_WARM_STEPS, limits.steps))
        status = certify_candidate(problem, warm).status
        solved = (status == Status.CONVERGED) | (status == Status.UNCERTIFIED)
        cold = from_scratch(skip=solved)
        return tree.where(solved, warm, cold)._replace(products=warm.products + 1 + cold.products)
