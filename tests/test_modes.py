"""JAX's strict modes. CI also runs the quick tests with both kinds of promotion turned off."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import riemax as rx
from tests.manifolds.cases import CASES
from tests.optim.support import frame, normal
from tests.solvers.problems import MINIMIZERS, VALUES_ONLY
from tests.subproblem import oracle

A = normal(0, (5, 5))
A = A + A.T
B = frame(1, (5, 1))[:, 0]
X0 = frame(2, (5, 2))
SUM_OF_TWO = np.linalg.eigvalsh(A)[:2].sum()
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@contextlib.contextmanager
def strictly():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


def trace(x, a):
    return jnp.trace(x.T @ a @ x)


MODES = {"promotion": strictly, "nans": lambda: jax.debug_nans(True)}
METHODS = [rx.subproblem.Lanczos(), rx.subproblem.Reflection(), rx.subproblem.DoubleStart()]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("method", [None, *map(slow, METHODS)], ids=repr)
def test_subproblems_and_their_derivatives(mode, method):
    with MODES[mode]():
        sol = rx.btrs(A, B, method=method)
        slope = jax.grad(lambda b: rx.btrs(A, b, method=method).value)(B)
    assert sol.success and abs(sol.value - oracle.optimum(A, B)[0]) < 1e-11
    np.testing.assert_allclose(slope, sol.x, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_subproblems_of_mixed_types(mode):
    with MODES[mode]():
        for a in (A.astype("float32"), scipy.sparse.csr_array(A), A.astype(complex), A.round().astype(int)):
            sol = rx.trs(a, B, 2, norm=np.ones(5, "float32"))
            assert sol.success and rx.subproblem.certify(a, B, sol.x, 2, ball=True).success


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ["descent", *(slow(n) for n in MINIMIZERS if n not in ("descent", *VALUES_ONLY))])
def test_minimize_with_a_history(mode, name):
    with MODES[mode]():
        sol = rx.minimize(trace, rx.Grassmann(5, 2), X0, (A,), solver=MINIMIZERS[name], history=True)
    assert sol.success and abs(sol.value - SUM_OF_TWO) < 1e-12
    assert np.isfinite(sol.history.value).sum() == sol.steps + 1


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES)
def test_derivatives_of_a_batch_of_solves(mode):
    def corner(a):
        x = rx.minimize(trace, rx.Grassmann(5, 2), X0, (a + a.T,), history=True).x
        return x[0] @ x[0]

    expected = jax.grad(lambda a: jnp.sum(jnp.linalg.eigh(a + a.T)[1][0, :2] ** 2))(A)
    with MODES[mode]():
        slopes = rx.batched(jax.grad(corner))(A[None])
    np.testing.assert_allclose(slopes[0], expected, atol=1e-8)


@pytest.mark.slow
def test_other_entry_points_with_mixed_types():
    single = scipy.sparse.csr_array(A.astype("float32"))
    with strictly():
        cost = lambda x, a: a.quadratic_form(x)
        sol = rx.minimize(cost, rx.GeneralizedGrassmann(5, 2, np.eye(5, dtype="float32")), X0, (single,))
        assert rx.check_hessian(trace, rx.Grassmann(5, 2), X0, (A,)) and rx.check_manifold(rx.Unitary(2))
        values = rx.applications.eigenpairs(A, 2).values
        assert rx.optim.initializer(rx.Unitary(2))(jax.random.key(0), (2, 2), "float32").dtype == "complex64"
    np.testing.assert_allclose([sol.value, values.sum()], SUM_OF_TWO, rtol=1e-6)


def test_the_modes_still_check_the_cost():
    with strictly(), pytest.raises(ValueError, match="rank_promotion"):
        rx.minimize(lambda x: jnp.sum(x * jnp.ones(2)), rx.Stiefel(5, 2), X0)


@pytest.mark.parametrize("name", ["stiefel", *(slow(name) for name in CASES if name != "stiefel")])
def test_optimizers_and_derivatives_on_every_manifold(name):
    case = CASES[name]
    x = case.manifold.random_point(jax.random.key(0))
    opt = optax.inject_hyperparams(rx.optim.adam, static_args=["manifold"])(0.01, manifold=case.manifold)
    size = lambda v: sum(jnp.sum(abs(a) ** 2) for a in jax.tree.leaves(case.manifold.retract(x, v)))

    def run(x):
        updates = opt.update(x, opt.init(x), x)[0]
        return updates, rx.hvp(size, case.manifold)(x, updates)

    with strictly():
        got = jax.jit(lambda x: run(x))(x)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(jax.jit(run)(x))):
        np.testing.assert_allclose(a, b, atol=1e-9)
