"""The loop for a solver that has a stopping test of its own."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from riemax._core.status import Status, first_status
from riemax._jax.control import when
from riemax.solvers._loop.driver import Driver, Loop
from riemax.solvers._self_testing import SelfTestingSolver
from riemax.solvers._solver import apply_move
from riemax.solvers._state import State
from riemax.solvers._termination.stopping import Progress


class SelfTestingDriver(Driver):
    solver: SelfTestingSolver

    def _is_best(self, progress: Progress, state: State) -> Array:
        """The last point is: a lower cost may have broken the constraints."""
        return jnp.array(True)

    def _is_unbounded(self, state: State) -> Array:
        return super()._is_unbounded(state) & self.solver._cost_is_attainable(state)

    def _should_test(self, state: State) -> Array:
        return self.solver._awaits_test(state) | self._meets_given_tolerance(state)

    def _meets_given_tolerance(self, state: State) -> Array:
        met = self.stopping.meets_given_tolerance(self.solver, state)
        return met & self.solver._gradient_suffices(state)

    def _test_termination(self, loop: Loop) -> Loop:
        state = loop.state
        stalled = state.status == Status.STALLED
        undecided = (state.status == Status.RUNNING) | stalled
        met = undecided & self._meets_given_tolerance(state)
        test_now = undecided & ~met & (self.solver._awaits_test(state) | stalled)

        status = first_status((met, Status.CONVERGED), otherwise=state.status)
        loop = loop._replace(state=state._replace(status=status), paused=jnp.zeros_like(stalled))
        return when(test_now & self._has_steps(loop), self._take_test, loop)

    def _take_test(self, loop: Loop) -> Loop:
        state = apply_move(loop.state, self.solver._test(self.problem, loop.state))
        if self.stopping.atol is not None:
            unmet = (state.status == Status.CONVERGED) & ~self._meets_given_tolerance(state)
            status = first_status((unmet, Status.STALLED), otherwise=state.status)
            state = state._replace(status=status)
        loop = self._arrive(loop, state)
        return loop._replace(paused=loop.paused & (loop.state.status == Status.RUNNING))


def driver_for(solver: Any, *others: Any) -> Driver:
    kind = SelfTestingDriver if isinstance(solver, SelfTestingSolver) else Driver
    return kind(solver, *others)
