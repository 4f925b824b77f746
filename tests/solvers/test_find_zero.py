import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.solvers.problems import SPHERE, assert_superlinear, symmetric, unit

LINE, PLANE = rx.Euclidean(1), rx.Euclidean(2)


@pytest.mark.quick
@pytest.mark.parametrize("linear_solver", ["direct", "matrix_free"])
def test_a_field_that_is_no_gradient_at_any_scale(dtype, linear_solver):
    sphere, zero = rx.Sphere(9), unit(0, 9).astype(dtype)
    a = np.random.default_rng(1).normal(size=(9, 9)).astype(dtype)
    x0 = sphere.nearest(zero + 0.05 * unit(2, 9).astype(dtype))

    def solve(scale):
        field = lambda x: scale * sphere.project(x, (a - a.T) @ (x - zero))
        return rx.find_zero(field, sphere, x0, solver=rx.DampedNewton(linear_solver=linear_solver))

    results = jax.jit(jax.vmap(solve))(np.array([1, 1e6, 1e-6, np.nan], dtype))
    assert results.status.tolist() == [rx.Status.CONVERGED] * 3 + [rx.Status.NON_FINITE]
    assert abs(results.x[:3] - zero[None]).max() < (1e-4 if dtype == "float32" else 1e-9)


def test_damping_converges_where_newton_does_not():
    assert not rx.find_zero(jnp.arctan, LINE, [2], solver=rx.Newton()).success
    result = rx.find_zero(jnp.arctan, LINE, [2], history=True, max_steps=20)
    assert result.success
    assert abs(result.x) < 1e-10
    assert (np.diff(result.history.value[: result.steps + 1]) < 0).all()


@pytest.mark.parametrize("linear_solver", ["direct", "matrix_free"])
def test_a_singular_derivative_takes_the_merit_gradient(linear_solver):
    field = lambda x: jnp.stack([x[0] - 1, x[0] * x[1] - 2])
    assert not rx.find_zero(field, PLANE, [0, 0], solver=rx.Newton(linear_solver=linear_solver)).success
    result = rx.find_zero(field, PLANE, [0, 0], solver=rx.DampedNewton(linear_solver=linear_solver))
    assert result.success
    np.testing.assert_allclose(result.x, [1, 2], atol=1e-9)


def test_a_stationary_merit_is_not_a_zero(dtype):
    for x0 in (0, 0.3, -7):
        result = rx.find_zero(lambda x: x**2 + 1, LINE, np.array([x0], dtype))
        assert result.status == rx.Status.NOT_A_ZERO
        assert abs(result.x) < 1e-3
    assert "Try another start" in repr(result)


def test_steps_are_those_of_algorithms_2_and_3():
    field = lambda x: jnp.stack([jnp.arctan(x[0]) + 3 * x[1], x[1] + x[1] ** 3 / 10])
    merit, derivative = jax.jit(lambda x: jnp.sum(field(x) ** 2) / 2), jax.jit(jax.jacobian(field))
    for theta in (0.0, 0.9):
        solver = rx.DampedNewton(theta=theta, gradient_step=1.0)
        state = solver.init(field, PLANE, [3, 1])
        for _ in range(4):
            x = state.x
            gradient, v = derivative(x).T @ field(x), -np.linalg.solve(derivative(x), field(x))
            if gradient @ v > -theta * np.linalg.norm(gradient) * np.linalg.norm(v):
                v = -gradient
            t = next(t for t in 0.5 ** np.arange(40) if merit(x + t * v) <= merit(x) + 1e-3 * t * gradient @ v)
            state = solver.step(field, PLANE, state)
            np.testing.assert_allclose(state.x, x + t * v, atol=1e-12)


def test_large_problems_are_matrix_free_and_a_direct_solve_is_refused():
    space, x0 = rx.Euclidean(50_000), np.zeros(50_000)
    field = lambda x: 3 * x + jnp.roll(x, 1) + x**3 - 5
    result = rx.find_zero(field, space, x0, history=True, max_steps=20)
    np.testing.assert_allclose(result.x, 1, atol=1e-9)
    assert_superlinear(result)
    with pytest.raises(ValueError, match="matrix_free"):
        rx.find_zero(field, space, x0, solver=rx.Newton(linear_solver="direct"))


def test_a_field_must_be_tangent():
    with pytest.raises(ValueError, match="not tangent"):
        rx.find_zero(lambda x: symmetric(0) @ x, SPHERE, unit(0))
    with pytest.raises(ValueError, match="field must return a tangent vector"):
        rx.find_zero(jnp.sum, SPHERE, unit(0))
