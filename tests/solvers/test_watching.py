"""History, progress, and continuing a solve."""

import jax
import numpy as np
import pytest

import riemax as rx
from tests.solvers.problems import MINIMIZERS, SPHERE, rayleigh, symmetric, unit

A, X0 = symmetric(0), unit(1)


@pytest.mark.quick
def test_history_is_what_a_loop_over_step_sees():
    solver = rx.GradientDescent()
    result = rx.minimize(rayleigh, SPHERE, X0, (A,), solver=solver, atol=1e-3, history=True, max_steps=200)
    state = solver.init(rayleigh, SPHERE, X0, (A,))
    values, norms = np.asarray(result.history)
    for k in range(result.steps + 1):
        np.testing.assert_allclose([values[k], norms[k]], [state.value, state.grad_norm], rtol=1e-6)
        state = solver.step(rayleigh, SPHERE, state, (A,))
    assert len(values) == 201
    assert np.isnan(values[result.steps + 1 :]).all()


def equations(jaxpr):
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jax.tree.leaves(eqn.params):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def test_no_batched_loop_carries_the_history():
    """It would be copied at every step, in time quadratic in its length."""
    solve = jax.vmap(lambda a: rx.minimize(rayleigh, SPHERE, X0, (a,), history=True, max_steps=9999))
    loops = [eqn for eqn in equations(jax.make_jaxpr(solve)(np.stack([A, A]))) if eqn.primitive.name == "while"]
    assert loops
    assert not any(10_000 in v.aval.shape for loop in loops for v in loop.outvars)


@pytest.mark.parametrize("name", ["conjugate-gradient", "lbfgs", "trust-regions"])
def test_a_continued_solve_is_the_uninterrupted_one(name):
    solve = lambda x0, a, **options: rx.minimize(rayleigh, SPHERE, x0, (a,), solver=MINIMIZERS[name], **options)
    whole, part = solve(X0, A), solve(X0, A, max_steps=3)
    assert "result.state" in repr(part)
    rest = solve(jax.device_get(part.state), A)
    assert rest.success
    assert rest.steps == whole.steps
    np.testing.assert_allclose(rest.x, whole.x, atol=1e-12)

    # With other data, the old tolerance would pass any point.
    other = solve(part.state, -1e-12 * A)
    np.testing.assert_allclose(other.value, -1e-12 * np.linalg.eigvalsh(A)[-1], rtol=1e-12)
    with pytest.raises(ValueError, match="does not come from this GradientDescent"):
        rx.minimize(rayleigh, SPHERE, part.state, (A,), solver=rx.GradientDescent())


def test_saved_states_keep_their_names():
    """Checkpoints address arrays by these paths, so they may never change."""
    shared = "x value grad grad_norm initial_norm scale rounding.value rounding.grad decrease"
    shared += " steps cost_evals hess_evals status"
    memories = {
        rx.GradientDescent: "pace.guess pace.slack",
        rx.AcceleratedLineSearch: "last_step pace.guess pace.slack",
        rx.ConjugateGradient: "direction slope gz pace.guess pace.slack restarted",
        rx.BFGS: "inverse_hessian untrained line_search",
        rx.LBFGS: "steps changes curvatures spare count scaling slack",
        rx.TrustRegions: "radius plan.step plan.change plan.length plan.on_boundary from_hessian",
        rx.CubicRegularization: "weight",
        rx.ParticleSwarm: "positions velocities best_positions best_values scout_radius",
        rx.Newton: "",
        rx.DampedNewton: "newton_failed",
        rx.GaussNewton: "slack",
        rx.LevenbergMarquardt: "damping growth",
    }
    for kind, memory in memories.items():
        function = rx.grad(rayleigh, SPHERE) if kind in (rx.Newton, rx.DampedNewton) else rayleigh
        state = jax.eval_shape(lambda x0: kind().init(function, SPHERE, x0, (A,)), X0)  # noqa: B023
        paths = [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(state)]
        assert paths == shared.split() + [f"memory.{field}" for field in memory.split()]


def test_a_result_gains_keys_only_from_the_options_that_fill_them():
    """Orbax refuses a checkpoint of a result if the template has one more key, even an empty one."""

    def keys(**options):
        result = jax.eval_shape(lambda x0: rx.minimize(rayleigh, SPHERE, x0, (A,), **options), X0)
        emptied = jax.tree.map(lambda leaf: None, result)
        return [*dict.fromkeys(path[0].name for path, _ in jax.tree.leaves_with_path(emptied, lambda a: a is None))]

    released = "x value grad_norm steps cost_evals hess_evals status aux history state"
    assert keys() == released.split()
    assert keys(record=lambda state: state.x) == [*released.split(), "recorded"]


def test_progress_shows_one_bar_for_a_batch(capsys):
    pytest.importorskip("tqdm")
    solve = jax.jit(jax.vmap(lambda a: rx.minimize(rayleigh, SPHERE, X0, (a,), progress=True, max_steps=50)))
    for _ in range(2):
        results = jax.block_until_ready(solve(np.stack([A, symmetric(5)])))
        shown = capsys.readouterr().err
        assert results.success.all()
        assert shown.count("\n") == 1
        assert f"{results.steps.max()}/50" in shown
        assert "grad_norm=" in shown


def test_progress_costs_nothing_when_off():
    assert "callback" not in str(jax.make_jaxpr(lambda a: rx.minimize(rayleigh, SPHERE, X0, (a,)))(A))


def test_plot_convergence():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    one = rx.minimize(rayleigh, SPHERE, X0, (A,), solver=rx.GradientDescent(), atol=1e-3, history=True, max_steps=200)
    batch = jax.tree.map(lambda a: np.stack([a, a]), one)
    np.testing.assert_array_equal(rx.plot_convergence(one).lines[0].get_ydata(), one.history.grad_norm)
    np.testing.assert_array_equal(rx.plot_convergence([one], quantity="value").lines[0].get_ydata(), one.history.value)
    ax = rx.plot_convergence({"one": one, "batch": batch})
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "batch"]
    assert (len(ax.lines), ax.get_yscale()) == (3, "log")
    pyplot.close("all")
    with pytest.raises(ValueError, match="history=True"):
        rx.plot_convergence(one._replace(history=None))
