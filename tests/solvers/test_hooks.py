"""`stop`, `callback`, `record`, `max_seconds` and Ctrl-C."""

import os
import signal
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.solvers.problems import SPHERE, rayleigh, symmetric, unit

A, X0 = symmetric(0), unit(1)
BATCH = np.stack([A, symmetric(5), np.full_like(A, np.nan)])
DESCENT = rx.GradientDescent()
ENTRIES = {
    "minimize": (rx.minimize, rayleigh),
    "find_zero": (rx.find_zero, rx.grad(rayleigh, SPHERE)),
    "least_squares": (rx.least_squares, lambda x, a: a @ x - 1),
}


def solve(a=A, x0=X0, **options):
    return rx.minimize(rayleigh, SPHERE, x0, (a,), **options)


class Endless(rx.Solver):
    """Every step lowers the cost, and none is the last."""

    def move(self, problem, state, tol):
        return rx.Move(problem.evaluate(state.x - 1))


def endless(x0=None, cost=jnp.sum, **options):
    x0 = np.zeros(100) if x0 is None else x0
    options = {"max_steps": 2**30, **options}
    return rx.minimize(cost, rx.Euclidean(100), x0, solver=Endless(), atol=0.0, **options)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("entry", ENTRIES)
def test_all_hooks_see_the_same_steps(entry, transform):
    (run, function), seen = ENTRIES[entry], []
    hooks = {
        "stop": lambda state: state.steps == 2,
        "callback": seen.append,
        "record": lambda state: {"x": state.x, "steps": state.steps},
        "max_seconds": 1e6,
    }
    result = transform(lambda a: run(function, SPHERE, X0, (a,), history=True, **hooks))(A)
    assert result.status == rx.Status.STOPPED
    assert not result.success
    assert "result.state" in repr(result)
    assert [state.steps for state in seen] == [1, 2]
    np.testing.assert_array_equal(result.recorded["x"][:3], [X0] + [state.x for state in seen])
    np.testing.assert_array_equal(result.history.value[1:3], [state.value for state in seen])
    assert result.recorded["steps"].tolist() == [0, 1, 2] + [0] * 998
    assert np.isnan(result.recorded["x"][3:]).all()


@pytest.mark.quick
def test_each_instance_of_a_batch_stops_and_is_watched_on_its_own(dtype):
    seen = []

    def until(a, level):
        hooks = {"callback": seen.append, "record": lambda state: state.value}
        stop = lambda state: state.value < level
        return solve(a, X0.astype(dtype), solver=DESCENT, stop=stop, max_steps=300, **hooks)

    levels = np.array([-6, -np.inf, 0], dtype)
    results = jax.device_get(jax.jit(jax.vmap(until))(BATCH.astype(dtype), levels))
    assert results.status.tolist() == [rx.Status.STOPPED, rx.Status.CONVERGED, rx.Status.NON_FINITE]
    values = results.recorded[0, : results.steps[0] + 1]
    assert values[-1] < -6 <= values[:-1].min()
    expected = [(k + 1, results.recorded[i, k + 1]) for i in range(3) for k in range(results.steps[i])]
    assert sorted((state.steps, state.value) for state in seen) == sorted(expected)


def test_hooks_that_only_watch_change_nothing():
    plain, seen = solve(), []
    watched = solve(callback=seen.append, max_seconds=1e6)
    jax.tree.map(np.testing.assert_array_equal, watched, plain)
    assert len(seen) == plain.steps  # The last one tested the point.
    assert plain.recorded is None


def test_unused_hooks_leave_no_trace():
    program = lambda **hooks: str(jax.make_jaxpr(lambda a: solve(a, max_steps=77, **hooks))(A))
    plain = program()
    assert "callback" not in plain
    assert "[78]" not in plain
    assert "callback" not in program(stop=lambda state: state.value < 0, record=lambda s: s.value)
    assert "callback" in program(max_seconds=1.0)


def test_fresh_lambdas_and_new_levels_do_not_compile_again(caplog):
    def steps(level):
        hooks = {"stop": lambda state: state.value < level, "callback": lambda state: None}
        return int(solve(solver=DESCENT, **hooks).steps)

    low, high = jnp.asarray([-6.0, 100.0])
    assert steps(low) > 0
    with jax.log_compiles():
        assert steps(high) == 0  # It is asked at the start too.
    assert "Compiling" not in caplog.text


def test_a_stopped_solve_continues_exactly_and_has_derivatives():
    part = solve(stop=lambda state: state.steps == 2)
    rest, whole = solve(x0=part.state), solve()
    assert rest.success
    assert rest.steps == whole.steps

    value = lambda a: solve(a, stop=lambda state: state.grad_norm < 1e-7 * a[0, 0] ** 2).value
    np.testing.assert_allclose(jax.grad(value)(A), np.outer(whole.x, whole.x), atol=1e-6)


@pytest.mark.parametrize("mode", ["plain", "jit", "vmap"])
def test_time_runs_out_and_the_state_resumes(mode):
    run = lambda seconds: endless(max_seconds=seconds)
    if mode == "vmap":
        results = jax.vmap(run)(jnp.array([0.0, 0.05]))
        at_once, later = (jax.tree.map(lambda a, i=i: a[i], results) for i in range(2))
    else:
        at_once, later = map(jax.jit(run) if mode == "jit" else run, (0.0, 0.05))
    assert at_once.status == later.status == rx.Status.TIME_LIMIT
    assert at_once.steps == 0 < later.steps
    assert later.value == -100 * later.steps
    assert endless(later.state, max_steps=3).value == later.value - 300


def test_a_verdict_that_is_due_is_given_without_time():
    assert solve(x0=solve().x, atol=1e-6, max_seconds=0).success
    with pytest.raises(ValueError, match="not a point"):
        solve(x0=2 * X0, max_seconds=0)


@pytest.mark.parametrize("cost", [jnp.sum, rx.from_numpy(np.sum, np.ones_like)], ids=["jax", "numpy"])
def test_ctrl_c_ends_the_solve_and_keeps_it(cost, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    endless(cost=cost, max_steps=1)
    for delay in 0.5, 10:  # Python drops a signal that arrives during garbage collection.
        timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
        request.addfinalizer(timer.cancel)
        timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        endless(cost=cost, max_seconds=60)
    result = caught.value.result
    assert result.status == rx.Status.STOPPED
    assert result.value == -100 * result.steps < 0


def test_an_error_in_a_callback_is_raised_as_itself():
    with pytest.raises(ZeroDivisionError):
        solve(callback=lambda state: 1 / 0)


def test_progress_outside_jit(capsys):
    pytest.importorskip("tqdm")
    result = solve(progress=True, max_steps=50)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert f"{result.steps}/50" in shown


@pytest.mark.parametrize(
    ("hook", "error", "message"),
    [
        ({"stop": True}, TypeError, "stop must be a function"),
        ({"callback": 1}, TypeError, "callback must be a function"),
        ({"record": "x"}, TypeError, "record must be a function"),
        ({"stop": lambda state: state.x > 0}, TypeError, "one true or false value"),
        ({"stop": lambda state: None}, TypeError, "one true or false value"),
        ({"stop": lambda state: state.value}, TypeError, "one true or false value"),
        ({"record": lambda state: np.sin(state.x)}, TypeError, "`record` is traced"),
        ({"max_seconds": -1}, ValueError, "max_seconds"),
        ({"max_seconds": np.nan}, ValueError, "max_seconds"),
    ],
)
def test_bad_hooks(hook, error, message):
    with pytest.raises(error, match=message):
        solve(**hook)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"inequalities": lambda x: -x}, {"penalty": rx.penalties.L1(0.2)}, {"solver": rx.ProximalBundle()}],
    ids=["constraints", "penalty", "bundle"],
)
def test_hooks_with_constraints_and_kinks_on_a_point_less_precise_than_its_cost(options, monkeypatch):
    monkeypatch.setattr("riemax.solvers._api.widened", lambda x, problem: x)  # As for a state that is resumed.
    weights, x0, seen = np.array([1.0, -2, 0.1]), np.array([0.6, 0, 0.8], "float32"), []

    def solve(x0, last_step, **hooks):
        hooks |= {"stop": lambda state: state.steps >= last_step, "record": lambda state: state.x}
        return rx.minimize(lambda x: x @ weights, rx.Sphere(3), x0, max_steps=200, **options, **hooks)

    whole = solve(x0, np.int32(1000), callback=seen.append)
    assert whole.success and whole.x.dtype == "float32" and len(seen) == whole.steps
    np.testing.assert_array_equal(whole.recorded[whole.steps], whole.x)
    assert solve(x0, np.int32(1000), max_seconds=0).status == rx.Status.TIME_LIMIT

    stopped = solve(x0, np.int32(1))
    assert stopped.status == rx.Status.STOPPED and stopped.steps == 1
    np.testing.assert_array_equal(solve(stopped.state, np.int32(1000)).x, whole.x)
