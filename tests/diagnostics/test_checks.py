"""The checks pass what is right and catch planted faults."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx

SPHERE = rx.Sphere(6)
A = np.diag(np.arange(1.0, 7))
X = np.array([1, -2, 3, 1, 2, -1]) / 20**0.5


def rayleigh(x, a):
    return x @ a @ x


def gradient(x, a):
    return 2 * (a @ x - (x @ a @ x) * x)


def flat_hessian(x, v, a):
    return 2 * (a @ v - (x @ a @ v) * x)


def hessian(x, v, a):
    return flat_hessian(x, v, a) - 2 * (x @ a @ x) * v


@pytest.mark.quick
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_right_derivatives_pass_and_wrong_ones_fail(dtype, scale):
    problem = rayleigh, SPHERE, X.astype(dtype), ((scale * A).astype(dtype),)
    for check, name, right, slope in (
        (rx.check_gradient, "gradient", gradient, 2),
        (rx.check_hessian, "hessian", hessian, 3),
    ):
        for report in check(*problem), check(*problem, **{name: right}):
            assert report, report
            assert report.slope > slope - 0.2
    error = 1e-5 if dtype == "float64" else 0.1
    wrong = rx.check_gradient(*problem, gradient=lambda x, a: (1 + error) * gradient(x, a))
    assert wrong.failures == ["slope"]
    assert wrong.slope == pytest.approx(1, abs=0.1)
    wrong = rx.check_hessian(*problem, hessian=flat_hessian)
    assert wrong.failures == ["slope"]
    assert wrong.slope == pytest.approx(2, abs=0.1)


@pytest.mark.delicate
def test_faults_that_leave_the_slope_alone():
    problem = rayleigh, SPHERE, X, (A,)
    assert rx.check_gradient(*problem, gradient=lambda x, a: 2 * a @ x).failures == ["gradient is tangent"]
    projector = np.eye(6) - np.outer(X, X)
    turn = projector @ np.sign(np.arange(6)[:, None] - np.arange(6)) @ projector
    report = rx.check_hessian(*problem, hessian=lambda x, v, a: hessian(x, v, a) + turn @ v)
    assert report.failures == ["Hessian is symmetric"]


def test_one_wrong_entry_among_many_shows_in_float32():
    x = np.linspace(-1, 1, 10_000, dtype="float32")
    problem = lambda x: jnp.sum(x**2), rx.Euclidean(len(x)), x
    assert rx.check_gradient(*problem, gradient=lambda x: 2 * x)
    assert not rx.check_gradient(*problem, gradient=lambda x: 2 * x * np.where(x == 1, -1, 1))


def test_faults_in_autodiff():
    assert not rx.check_gradient(lambda x: x @ A @ jax.lax.stop_gradient(x), SPHERE, X)
    report = rx.check_gradient(lambda x: jnp.sqrt(jnp.sum((x - X) ** 2)), SPHERE, X)
    assert np.isnan(report.slope)
    assert not report


def test_exact_models_and_critical_points_pass(dtype):
    for x in np.zeros(6, dtype), np.full(6, 1e4, dtype):
        report = rx.check_hessian(lambda y, x: jnp.sum((y - x) ** 2) / 3, rx.Euclidean(6), x, (x,))
        assert report.slope == np.inf
        assert "rounding level" in repr(report)
    q = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    for check in rx.check_gradient, rx.check_hessian:
        assert check(rayleigh, SPHERE, q[:, 0].astype(dtype), ((q @ A @ q.T).astype(dtype),))


def faulty(**methods):
    return type("Faulty", (rx.Sphere,), methods)(6)


@pytest.mark.parametrize(
    ("methods", "failure"),
    [
        ({"retract": lambda self, x, v: self.nearest(x + 1.01 * v)}, "slope"),
        ({"retract": lambda self, x, v: x + v}, "step stays on the manifold"),
        ({"retract": lambda self, x, v: -self.nearest(x + v)}, "zero step stays in place"),
    ],
)
def test_wrong_retractions(methods, failure):
    assert failure in rx.check_retraction(faulty(**methods), X).failures


def test_a_first_order_retraction_is_not_second_order():
    manifold = faulty(retract=lambda self, x, v: self.nearest(x + v + v * v))
    assert rx.check_retraction(manifold, X)
    assert rx.check_retraction(manifold, X, order=2).failures == ["slope"]


def test_each_wrong_operation_is_named():
    manifold = faulty(
        dim=6,
        transport=lambda self, x, y, v: v,
        egrad_to_rgrad=lambda self, x, g: 2 * self.project(x, g),
        connection=lambda self, x, u, v, dv: self.project(x, dv + u * v),
        exp=lambda self, x, v: self.nearest(x + v),
    )
    assert set(rx.check_manifold(manifold, X).failures) == {
        "tangent space has dimension dim",
        "transport is tangent",
        "gradient represents the differential",
        "connection keeps the metric",
        "exp keeps its speed",
        "exp retraces its path",
        "log inverts exp",
        "dist is the length of log",
        "parallel transport does not turn",
    }
    oblique = faulty(project=lambda self, x, v: v - (x @ v) / x.sum())
    assert "projection is orthogonal" in rx.check_manifold(oblique, X).failures


def test_bad_input():
    with pytest.raises(ValueError, match="not a point"):
        rx.check_gradient(rayleigh, SPHERE, 2 * X, (A,))
    with pytest.raises(ValueError, match="direction must be finite"):
        rx.check_retraction(SPHERE, X, direction=np.zeros(6))
    with pytest.raises(ValueError, match="the result of gradient must have shape"):
        rx.check_gradient(rayleigh, SPHERE, X, (A,), gradient=lambda x, a: a)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: rx.check_retraction(SPHERE, x))(X)


def test_plot_shows_the_errors():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    report = rx.check_gradient(rayleigh, SPHERE, args=(A,))
    ax = report.plot()
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), report.errors[report.fitted])
    assert ax.get_title() == "Gradient check passed"
    pyplot.close(ax.figure)


@pytest.mark.parametrize("offset", [1e3, 1e4, 1e5, 1e6, 1e12])
def test_a_large_constant_does_not_hide_a_wrong_gradient(offset):
    cost = rx.with_gradient(lambda x: offset + jnp.sum(x**4), gradient=lambda x: 2 * x**3)
    assert not rx.check_gradient(cost, rx.Sphere(5), np.float32([0.1, 0.3, 0.5, 0.7, 0.4]))
