"""The matrix-free method."""

from riemax._core import tree
from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.status import Status
from riemax._linalg.krylov_trs import Candidate, solve_krylov
from riemax.subproblem._certificate import judge
from riemax.subproblem._problem import Method, UnitProblem
from riemax.subproblem._reflection import Reflection

_WARM_STEPS = 1000  # A start that needs more is no better than none.


class Lanczos(Method):
    """Solve in the Krylov space of b, and certify or complete the answer in that of a random vector.

    It touches A through products alone, and handles the hard case. A Krylov space has no use for a warm start, so from
    `x0` it runs `Reflection()`, and starts afresh only if that does not finish soon.

    Attributes:
        max_vectors: The Lanczos vectors stored for each of the two spaces. Later ones are computed a second time when
            needed, so this trades memory for products, at the same accuracy. By default at most 384, and
            about two million entries.
        max_steps: The most steps in each space; by default 200 (n + 1), up to the larger of n and 30,000.
    """

    max_vectors: int | None = static(default=None, kw_only=True)
    max_steps: int | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("max_vectors", "max_steps"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name), least=1 + (name == "max_steps"))

    def _solve(self, problem: UnitProblem) -> Candidate:
        limits, floor = problem.limits(self.max_steps, self.max_vectors), problem.operator._floor() / problem.scale
        data = (problem.product, problem.b, problem.noise(0))
        settings = (*data, limits, problem.accuracy, problem.ball, problem.certify, floor)
        if problem.x0 is None:
            return solve_krylov(*settings)
        warm = Reflection(max_steps=min(_WARM_STEPS, limits.steps))._solve(problem)
        status = judge(problem, warm).status
        solved = (status == Status.CONVERGED) | (status == Status.UNCERTIFIED)
        cold = solve_krylov(*settings, skip=solved)
        return tree.where(solved, warm, cold)._replace(products=warm.products + 1 + cold.products)
