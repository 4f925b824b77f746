"""Derivatives through a solve, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.solvers.problems import (
    SPHERE,
    N,
    brockett,
    orthonormal,
    rayleigh,
    symmetric,
    unit,
    with_spectrum,
)

A, DIRECTION = with_spectrum(0, np.array([1.0, 2, 3.5, 5, 6])), symmetric(1, 5)
WEIGHTS = np.random.default_rng(2).normal(size=(5, 5))
VECTOR, FRAME = unit(3, 5), orthonormal(4, 5, 2)
SKEW = WEIGHTS - WEIGHTS.T


def on_sphere(a):
    return rx.minimize(rayleigh, rx.Sphere(5), VECTOR.astype(a.dtype), (a,))


def on_product(a):
    cost = lambda x: rayleigh(x["u"], a) + jnp.sum((x["shift"] - a @ x["u"]) ** 2) + jnp.sum(x["shift"] ** 4) / 10
    return rx.minimize(cost, rx.Product({"u": rx.Sphere(5), "shift": rx.Euclidean(5)}), {"u": VECTOR, "shift": VECTOR})


def on_complex_sphere(a):
    cost = lambda x: (jnp.vdot(x, (a + 0.3j * SKEW) @ x) + jnp.vdot(x, (1 + 2j) * a[0])).real
    return rx.minimize(cost, rx.Sphere(5, dtype=complex), VECTOR)


def on_moving_manifold(a):
    manifold = rx.GeneralizedStiefel(5, 2, a)
    return rx.minimize(brockett, manifold, manifold.nearest(FRAME), (DIRECTION,))


def zero_on_spd(a):
    """The field is no gradient, and the metric is not the ambient one."""
    return rx.find_zero(lambda x: x @ a + a @ x + (SKEW @ x - x @ SKEW) / 4 - np.eye(5), rx.SPD(5), np.eye(5) / 6)


PROBLEMS = {
    "sphere": on_sphere,
    "stiefel": lambda a: rx.minimize(lambda x: brockett(x, a), rx.Stiefel(5, 2), FRAME, solver=rx.LBFGS()),
    "grassmann": lambda a: rx.minimize(rayleigh, rx.Grassmann(5, 2), FRAME, (a,)),
    "spd": lambda a: rx.minimize(lambda x: jnp.sum(x * (a + x)) - jnp.linalg.slogdet(x)[1], rx.SPD(5), np.eye(5)),
    "product": on_product,
    "complex": on_complex_sphere,
    "moving-manifold": on_moving_manifold,
    "zero": zero_on_spd,
    "least-squares": lambda a: rx.least_squares(lambda x: a @ x - 3 * WEIGHTS[0], rx.Sphere(5), VECTOR),
}


def reading(result):
    """Two numbers that do not depend on the signs or the basis of the answer."""
    columns = jnp.hstack([leaf.reshape(5, -1) for leaf in jax.tree.leaves(result.x)])
    gram = columns @ columns.conj().T
    return jnp.stack([jnp.sum(WEIGHTS * (gram.real + gram.imag)), result.value])


@pytest.mark.parametrize("name", [pytest.param(n, marks=pytest.mark.quick) if n == "sphere" else n for n in PROBLEMS])
@pytest.mark.slow_for("spd", "stiefel")
def test_both_modes_match_finite_differences(name):
    @jax.jit
    def derivatives(a):
        value, forward = jax.linearize(lambda a: reading(PROBLEMS[name](a)), a)
        (rows,) = jax.vmap(jax.linear_transpose(forward, a))(jnp.eye(2))
        return value, forward(DIRECTION), jnp.sum(rows * DIRECTION[None], (1, 2))

    h = 1e-3
    values = np.stack([derivatives(A + k * h * DIRECTION)[0] for k in (-2, -1, 1, 2)])
    expected = np.array([1, -8, 8, -1]) @ values / (12 * h)
    assert abs(expected[0]) > 1e-3
    for got in derivatives(A)[1:]:
        np.testing.assert_allclose(got, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.quick
@pytest.mark.slow_for("float64")
def test_batches_of_gradients_and_jvps_match_those_of_eigh(dtype):
    batch = np.stack([A, A + DIRECTION / 4, 1e3 * A]).astype(dtype)
    read = lambda x: (x @ WEIGHTS[0].astype(dtype)) ** 2

    def derivatives(fn):
        both = lambda a: (jax.grad(fn)(a) * a.max(), jax.jvp(fn, (a,), (a * a,))[1] / a.max())
        return jax.jit(jax.vmap(both))(batch)

    got = derivatives(lambda a: read(on_sphere(a).x))
    for mine, theirs in zip(got, derivatives(lambda a: read(jnp.linalg.eigh(a)[1][:, 0]))):
        assert mine.dtype == dtype
        assert abs(mine - theirs).max() < (1e-3 if dtype == "float32" else 1e-8) * abs(theirs).max()


def test_second_derivatives():
    def curve(solve):
        return jax.jit(jax.jacfwd(jax.jacrev(lambda t: solve(A + t * DIRECTION))))(0.0)

    def by_eigh(a):
        values, vectors = jnp.linalg.eigh(a)
        return jnp.stack([vectors[:, 0] @ WEIGHTS @ vectors[:, 0], values[0]])

    np.testing.assert_allclose(curve(lambda a: reading(on_sphere(a))), curve(by_eigh), rtol=1e-7)


def test_aux_follows_the_answer_and_the_start_has_no_effect():
    def solve(b, x0):
        cost = lambda x: (jnp.sum((x - b) ** 2), {"sum": jnp.sum(x * b), "largest": jnp.argmax(x)})
        return rx.minimize(cost, rx.Sphere(5), x0, has_aux=True).aux["sum"]

    by_b, by_start = jax.jit(jax.grad(solve, (0, 1)))(A[0], VECTOR)
    np.testing.assert_allclose(by_b, A[0] / np.linalg.norm(A[0]), atol=1e-9)
    np.testing.assert_array_equal(by_start, 0)


def test_minima_that_are_not_isolated():
    """Rotating x leaves this cost alone. Functions that ignore rotations still have derivatives; others get NaN."""

    def read(a):
        x = rx.minimize(rayleigh, rx.Stiefel(5, 2), FRAME, (a,)).x
        return jnp.stack([jnp.sum(WEIGHTS * (x @ x.T)), x[0, 0]])

    invariant, arbitrary = jax.jit(jax.jacrev(read))(A)
    lowest = lambda a: jnp.linalg.eigh(a)[1][:, :2]
    expected = jax.jit(jax.grad(lambda a: jnp.sum(WEIGHTS * (lowest(a) @ lowest(a).T))))(A)
    np.testing.assert_allclose(invariant, expected, atol=1e-7)
    assert np.isnan(arbitrary).all()


def test_value_needs_no_linear_solve_and_no_derivative_stores_the_steps():
    def program(read, max_steps):
        solve = lambda a: read(rx.minimize(rayleigh, SPHERE, unit(0), (a,), solver=rx.LBFGS(), max_steps=max_steps))
        return jax.jit(jax.grad(solve)).lower(np.eye(N)).as_text()

    of_value, of_x = program(lambda r: r.value, 12345), program(lambda r: r.x[0], 12345)
    solve = lambda a: rx.minimize(rayleigh, SPHERE, unit(0), (a,), solver=rx.LBFGS(), max_steps=12345).x
    loops = jax.jit(solve).lower(np.eye(N)).as_text().count("stablehlo.while")
    assert of_value.count("stablehlo.while") == loops < of_x.count("stablehlo.while")
    assert "12345x" not in of_x


@pytest.mark.slow
def test_data_that_touch_only_one_factor_of_a_product():
    pair = rx.Product((rx.Euclidean(), rx.Euclidean()))
    solve = lambda a: rx.minimize(lambda x: (x[0] - a) ** 2 + (x[1] - 2 * x[0]) ** 2, pair).x[1]
    np.testing.assert_allclose(jax.grad(solve)(1.0), 2)
