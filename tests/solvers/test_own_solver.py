"""Solvers and step rules written by a user, with public names alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.solvers.problems import SPHERE, N, rayleigh, unit, with_spectrum

VALUES = np.linspace(1, 5, N)
A, X0 = with_spectrum(0, VALUES), unit(1)


class HeavyBall(rx.Solver):
    size: float = 0.01
    momentum: float = 0.9

    def init_memory(self, problem, here):
        return jax.tree.map(jnp.zeros_like, here.grad)

    def move(self, problem, state, tol):
        v = jax.tree.map(lambda m, g: self.momentum * m - self.size * g, state.memory, state.grad)
        there = problem.evaluate(problem.manifold.retract(state.x, v))
        return rx.Move(there, problem.manifold.transport(state.x, there.x, v))


def solve(solver, x0=X0, a=A, **options):
    return rx.minimize(rayleigh, SPHERE, x0, (a,), solver=solver, **options)


@pytest.mark.quick
def test_heavy_ball_takes_the_steps_of_its_formula(dtype):
    result = solve(HeavyBall(), X0.astype(dtype), A.astype(dtype), record=lambda state: state.x)
    assert result.success
    assert result.x.dtype == dtype
    np.testing.assert_allclose(result.value, 1, rtol=20 * np.finfo(dtype).eps)

    x, v = X0, np.zeros(N)
    for row in np.asarray(result.recorded[:20]):
        np.testing.assert_allclose(row, x, atol=100 * np.finfo(dtype).eps)
        v = 0.9 * v - 0.01 * 2 * (A @ x - x @ A @ x * x)
        x = (x + v) / np.linalg.norm(x + v)
        v = v - (x @ v) * x


def test_settings_are_batched_and_the_solution_is_differentiated():
    def lowest(size, a):
        result = solve(HeavyBall(size), a=a)
        return result.x[0] ** 2, result.success

    derivative = jax.grad(lowest, argnums=1, has_aux=True)
    found, success = jax.jit(jax.vmap(derivative, (0, None)))(jnp.array([0.01, 0.05]), A)
    expected = jax.grad(lambda a: jnp.linalg.eigh(a)[1][0, 0] ** 2)(A)
    assert success.all()
    np.testing.assert_allclose(found, [expected, expected], atol=1e-10)


def test_a_checkpoint_continues_exactly(tmp_path):
    ocp = pytest.importorskip("orbax.checkpoint")
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "state", solve(HeavyBall(), max_steps=7).state)
        checkpointer.wait_until_finished()
        template = HeavyBall().init(rayleigh, SPHERE, X0, (A,))
        state = checkpointer.restore(tmp_path / "state", template)
    continued, whole = solve(HeavyBall(), state, max_steps=5), solve(HeavyBall(), max_steps=12)
    np.testing.assert_allclose(continued.state.x, whole.state.x, atol=1e-15)
    np.testing.assert_allclose(continued.state.memory, whole.state.memory, atol=1e-15)


def test_a_solver_that_diverges_returns_its_best_point():
    result = solve(HeavyBall(size=3.0), atol=1e-8, history=True, max_steps=100)
    assert not result.success
    assert result.value == np.nanmin(result.history.value) < result.state.value


def test_a_solver_cannot_declare_success():
    class Boaster(rx.Solver):
        def move(self, problem, state, tol):
            return rx.Move(state, status=rx.Status.CONVERGED)

    assert solve(Boaster(), atol=1e-8).status == rx.Status.STALLED


def test_a_solver_that_leaves_the_manifold_does_not_succeed():
    class Straight(rx.Solver):
        def move(self, problem, state, tol):
            return rx.Move(problem.evaluate(state.x - 0.1 * A @ state.x))

    with pytest.raises(ValueError, match="has left the manifold"):
        solve(Straight(), atol=1e-4)


def test_a_function_as_a_setting_must_be_static():
    class Scheduled(HeavyBall):
        schedule: object = None

    with pytest.raises(TypeError, match=r"schedule is a function.*rx\.static"):
        solve(Scheduled(schedule=abs))


def test_memory_may_hold_python_numbers_and_random_keys():
    class RandomDescent(rx.Solver):
        def init_memory(self, problem, here):
            return {"key": jax.random.key(3), "size": 0.1, "accepted": 0}

        def move(self, problem, state, tol):
            key, draw = jax.random.split(state.memory["key"])
            size = state.memory["size"] * jax.random.uniform(draw, dtype=state.value.dtype)
            there = problem.evaluate(problem.manifold.retract(state.x, -size * state.grad))
            return rx.Move(there, {**state.memory, "key": key, "accepted": state.steps + 1})

    seen = []
    run = functools.partial(solve, RandomDescent(), a=A.astype("float32"), callback=seen.append)
    results = jax.vmap(run)(np.stack([X0, unit(2)]).astype("float32"))
    assert results.success.all()
    assert results.state.memory["size"].dtype == "float32"
    assert len(seen) == results.steps.sum()


def test_a_solver_for_fields_and_one_for_residuals():
    class FixedPoint(rx.Solver):
        solves = "find_zero"

        def move(self, problem, state, tol):
            return rx.Move(problem.evaluate(state.x - state.grad))

    class PseudoInverse(rx.Solver):
        solves = "least_squares"

        def move(self, problem, state, tol):
            jacobian = jax.jacfwd(problem.residual)(state.x)
            step = jnp.linalg.lstsq(jacobian, problem.residual(state.x))[0]
            return rx.Move(problem.evaluate(state.x - step))

    function, space = lambda x: x - jnp.cos(x), rx.Euclidean(1)
    for entry, solver in (rx.find_zero, FixedPoint()), (rx.least_squares, PseudoInverse()):
        result = entry(function, space, np.ones(1), solver=solver)
        assert result.success
        np.testing.assert_allclose(result.x, 0.7390851332151607, rtol=1e-9)
    with pytest.raises(TypeError, match=r"FixedPoint is a solver for rx\.find_zero"):
        solve(FixedPoint())


def test_a_solver_of_ones_own_solves_a_subproblem():
    method = rx.subproblem.Reflection(HeavyBall(0.3, 0.5))
    found = rx.btrs(A, X0, method=method)
    assert found.success
    np.testing.assert_allclose(found.x, rx.btrs(A, X0).x, atol=1e-9)


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        (lambda problem, state: (state, 0), TypeError, "must be an rx.Move"),
        (lambda problem, state: rx.Move(state.x, 0), TypeError, r"problem\.evaluate"),
        (lambda problem, state: rx.Move(state, state.x), ValueError, "shaped like the first"),
        (lambda problem, state: rx.Move(state, 0.5), TypeError, "start from a float"),
        (lambda problem, state: rx.Move(state, 0, status=state.value > 0), TypeError, r"rx\.Status"),
    ],
)
def test_a_faulty_move_is_named(result, error, message):
    class Faulty(rx.Solver):
        def init_memory(self, problem, here):
            return 0

        def move(self, problem, state, tol):
            return result(problem, state)

    with pytest.raises(error, match=message):
        solve(Faulty())


class Adaptive(rx.StepRule):
    """One trial a step. The size grows after a success, and a failure takes a tiny step."""

    growth: float = 1.1

    def init_memory(self, problem, here):
        return {"size": 0.01}

    def search(self, line):
        size = line.memory["size"]
        good = line.decreases(line.at(size), 0.25)
        size = jnp.where(good, size, size / 4)
        return rx.Search(line.at(size), {"size": self.growth * size}, cost_evals=2)


class Polyak(rx.StepRule):
    lowest: float

    def search(self, line):
        return rx.Search(line.at((line.state.value - self.lowest) / -line.slope))


@pytest.mark.parametrize(
    "kind",
    [
        rx.GradientDescent,
        rx.BFGS,
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in (rx.ConjugateGradient, rx.LBFGS, rx.AcceleratedLineSearch)
        ),
    ],
)
def test_a_step_rule_with_a_memory_serves_every_solver(kind):
    results = jax.vmap(lambda growth: solve(kind(Adaptive(growth))))(jnp.array([1.1, 1.5]))
    assert results.success.all()
    assert results.steps.max() < 500
    np.testing.assert_allclose(results.value, 1, rtol=1e-14)


def test_a_step_rule_without_a_memory():
    result = solve(rx.GradientDescent(Polyak(1.0)), max_steps=1)
    g = 2 * (A @ X0 - X0 @ A @ X0 * X0)
    x = X0 - (X0 @ A @ X0 - 1) / (g @ g) * g
    np.testing.assert_allclose(result.state.x, x / np.linalg.norm(x), atol=1e-15)


def test_a_faulty_step_rule_is_named():
    class Faulty(rx.StepRule):
        def search(self, line):
            return rx.Search(0.1)

    with pytest.raises(TypeError, match=r"line\.at"):
        solve(rx.GradientDescent(Faulty()))


def test_bfgs_with_exact_steps_ends_a_quadratic_in_n_steps_with_its_inverse():
    """Nocedal and Wright, theorem 6.4."""
    a = with_spectrum(2, np.logspace(0, 1, 6))
    solver = rx.BFGS(rx.ExactLineSearch(1e-12))
    result = rx.minimize(lambda x: x @ a @ x / 2, rx.Euclidean(6), unit(3, 6), solver=solver, rtol=1e-9)
    assert result.success
    assert result.steps == 6
    np.testing.assert_allclose(result.state.memory.inverse_hessian @ a, np.eye(6), atol=1e-6)
    with pytest.raises(ValueError, match="LBFGS"):
        rx.minimize(jnp.sum, rx.Euclidean(10_001), np.ones(10_001), solver=rx.BFGS())
