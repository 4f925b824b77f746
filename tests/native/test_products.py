"""The kernels for matrix products, for orthonormal columns and for small decompositions, against NumPy."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from riemax._linalg.dense_product import dense_products, symmetry_of
from riemax._linalg.frames import cholesky_pass, project_out
from riemax._linalg.narrow_product import adjoint_times, times
from riemax._linalg.small_spectra import left_singular_pairs, small_eigh, small_svd
from riemax._linalg.svd import thin_svd
from riemax._native.library import INSTRUCTION_SETS
from tests.native.support import assert_identical, running_on

pytestmark = pytest.mark.cpu

PATHS = [pytest.param(path, marks=[pytest.mark.quick] * (path == "avx2")) for path in ("plain", *INSTRUCTION_SETS)]


@pytest.fixture(scope="module", autouse=True, params=PATHS)
def path(request):
    with running_on(request.param):
        yield request.param


@pytest.mark.parametrize(("n", "columns"), [(64, ()), (67, (2, 7)), (95, (3,)), (1101, (4,))])
def test_products(n, columns, dtype):
    rng = np.random.default_rng(n)
    a, v = rng.normal(size=(n, n)).astype(dtype), rng.normal(size=(n, *columns)).astype(dtype)
    sides = [(False,), (True,), (False, True)]
    products = jax.jit(lambda a: [image for s in sides for image in dense_products(a, symmetry_of(a), v, s)])
    for matrix in (a, a + a.T):
        expected = [np.tensordot(matrix.astype(float), v, (axis, 0)) for axis in (1, 0)]
        assert_allclose(products(matrix), 2 * expected, atol=2 * n * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(1, 70, 2), (20, 20, 3), (3, 131, 17), (15, 9, 64), (130, 3, 115)], ids=str)
@pytest.mark.slow_for("(130, 3, 115)")
def test_narrow_products_and_their_derivatives(shape, dtype):
    rng, (rows, inner, columns) = np.random.default_rng(0), shape
    a, b = (rng.normal(size=(5, *size)).astype(dtype) for size in [(rows, inner), (inner, columns)])

    def everything(multiply):
        batch, shared = jax.vmap(multiply), jax.vmap(multiply, (0, None))
        total = lambda a, b: (batch(a, b) * shared(a, b[0]) * multiply(a[1], b[2])[None]).sum()
        return jax.jit(lambda: (batch(a, b), shared(a, b[0]), multiply(a[0], b[0]), *jax.grad(total, (0, 1))(a, b)))()

    expected = everything(lambda a, b: a @ b)
    for multiply in (times, lambda a, b: adjoint_times(a.T, b)):
        for found, exact in zip(everything(multiply), expected):
            assert_allclose(found, exact, atol=30 * np.finfo(dtype).eps * abs(exact).max())


@pytest.mark.parametrize("n", [64, 83, 1101])
def test_one_entry_spoils_the_symmetry(n, dtype):
    rng, check = np.random.default_rng(n), jax.jit(symmetry_of)
    a = rng.normal(size=(n, n)).astype(dtype)
    a += a.T
    assert check(a) == 1
    for i, j in [(0, 1), (1, 0), (n - 1, n - 2), (0, n - 1), *(rng.choice(n, 2, replace=False) for _ in range(40))]:
        spoilt = a.copy()
        spoilt[i, j] = np.nextafter(a[i, j], np.inf)
        assert check(spoilt) == 0
    a[3, 3] = np.nan
    assert check(a) == 0


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (60, 4), (20, 20), (33, 31)], ids=str)
def test_decompositions(shape, dtype, path):
    rng, (eps, tiny) = np.random.default_rng(0), (np.finfo(dtype).eps, np.finfo(dtype).tiny)
    a = rng.normal(size=(21, *shape))
    a[0], a[1], a[2], a[3] = 0, 1, np.eye(*shape), a[3] * np.logspace(0, -12, shape[1])
    a[4], a[5], a[6, :, 0] = a[4] * tiny**0.7, a[5] / tiny**0.7, a[6, :, -1]
    a, decompose = a.astype(dtype), jax.jit(jax.vmap(lambda a: small_svd(a, thin_svd)))
    u, values, vt = found = jax.device_get(decompose(a))

    exact = np.linalg.svd(a.astype(float), compute_uv=False)
    tolerance = 8 * (4 + shape[1]) * eps
    assert np.all(abs(values - exact) <= tolerance * exact[:, :1])
    assert np.all(abs((u * values[:, None]) @ vt - a) <= tolerance * exact[:, :1, None])
    assert abs(vt @ vt.swapaxes(1, 2) - np.eye(shape[1])).max() <= tolerance
    visible = values > eps * values[:, :1]
    assert abs((u.swapaxes(1, 2) @ u - np.eye(shape[1])) * visible[:, None] * visible[..., None]).max() <= tolerance

    left, alone = jax.jit(jax.vmap(lambda a: left_singular_pairs(a, thin_svd)))(a)
    assert_identical((left, alone), (u, values))

    if path != "plain":  # An instance has the same bits beside any others.
        a[1::2] = np.nan
        beside_nan = jax.device_get(decompose(a))
        assert np.isnan(beside_nan[1][1::2]).all()
        assert_identical([part[::2] for part in beside_nan], [part[::2] for part in found])


@pytest.mark.parametrize("n", [1, 2, 7, 19, 40])
@pytest.mark.slow_for("40")
def test_eigenpairs(n, dtype, path):
    rng, (eps, tiny) = np.random.default_rng(n), (np.finfo(dtype).eps, np.finfo(dtype).tiny)
    bases, spectra = np.linalg.qr(rng.normal(size=(21, n, n)))[0], rng.normal(size=(21, n))
    spectra[0], spectra[1], spectra[2], spectra[3] = 0, 1, np.resize([-1, 0, 1], n), np.logspace(0, -20, n)
    spectra[4], spectra[5] = spectra[4] * tiny**0.7, spectra[5] / tiny**0.7
    a = (bases * spectra[:, None]) @ bases.swapaxes(1, 2)
    a[6], a[7] = 1, 1 - np.eye(n)
    a, diagonalize = ((a + a.swapaxes(1, 2)) / 2).astype(dtype), jax.jit(jax.vmap(small_eigh))
    values, vectors = found = jax.device_get(diagonalize(a))

    exact = np.linalg.eigvalsh(a.astype(float))
    tolerance, size = 4 * (4 + n) * eps, abs(exact).max(1, keepdims=True)
    assert np.all(abs(values - exact) <= tolerance * size)
    assert np.all(abs(a.astype(float) @ vectors - vectors * values[:, None]) <= tolerance * size[..., None])
    assert abs(vectors.swapaxes(1, 2) @ vectors - np.eye(n)).max() <= tolerance

    if path != "plain":
        a[1::2, 0, 0] = np.inf
        beside_inf = jax.device_get(diagonalize(a))
        assert np.isnan(beside_inf[0][1::2]).all()
        assert_identical([part[::2] for part in beside_inf], [part[::2] for part in found])


FRAMES = [(2, 2), (20, 3), (131, 17), (150, 64)]


@pytest.mark.parametrize("shape", FRAMES, ids=str)
@pytest.mark.slow_for("(150, 64)")
def test_projections_and_their_derivatives(shape, dtype):
    x, v = (np.random.default_rng(0).normal(size=(2, 5, *shape)) / shape[0] ** 0.5).astype(dtype)

    def everything(project):
        batches = [jax.vmap(project, axes) for axes in [0, (0, None), (None, 0)]]
        images = lambda x, v: [batches[0](x, v), batches[1](x, v[0]), batches[2](x[0], v), project(x[1], v[2])]
        total = lambda x, v: sum((image**2).sum() for image in images(x, v))
        transposed = lambda x, v: jax.linear_transpose(lambda v: project(x[0], v), v[0])(v[1])
        # As constants, JAX 0.7.2 folds the formula's gradient to a wrong value.
        return jax.jit(lambda x, v: (*images(x, v), *jax.grad(total, (0, 1))(x, v), *transposed(x, v)))(x, v)

    formulas = {False: lambda x, v: v - x @ x.T @ v, True: lambda x, v: v - x @ (x.T @ v + v.T @ x) / 2}
    for symmetric, exact in formulas.items():
        for found, expected in zip(everything(lambda x, v, s=symmetric: project_out(x, v, s)), everything(exact)):
            assert_allclose(found, expected, atol=30 * np.finfo(dtype).eps * abs(expected).max())


@pytest.mark.parametrize("shape", FRAMES, ids=str)
@pytest.mark.slow_for("(150, 64)")
def test_cholesky_passes(shape, dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    a = np.eye(*shape) + rng.normal(size=(6, *shape)) / (4 * shape[0] ** 0.5)
    a[1] *= np.logspace(-6, 6, shape[1])
    a[3, :, -1], a[4, 0, 0], a[5, :, 1] = 0, np.nan, np.finfo(dtype).max / 2
    a, shifts = a.astype(dtype), np.array([0, 0, 0.5, 0, 0, 0], dtype)
    q, inverse, inflation = jax.device_get(jax.jit(jax.vmap(cholesky_pass))(a, shifts))

    for i, sound in enumerate(a[:3].astype(float)):
        gram = sound.T @ sound
        lengths = np.sqrt(np.diag(gram))
        unit = gram / np.outer(lengths, lengths) + shifts[i] * np.eye(shape[1])
        exact = np.linalg.inv(np.linalg.cholesky(unit)).T
        assert_allclose(lengths[:, None] * inverse[i], exact, atol=30 * eps)
        assert_allclose(q[i], sound / lengths @ exact, atol=30 * eps)
        assert_allclose(inflation[i], np.diag(np.linalg.inv(unit)).max(), rtol=30 * eps)
    assert np.isposinf(inflation[3:]).all() and (inverse[3:] == np.eye(shape[1])).all()
    assert_allclose(jax.jit(cholesky_pass)(a[0])[0], q[0], atol=4 * eps)
