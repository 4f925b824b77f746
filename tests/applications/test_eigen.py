import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from riemax.applications import eigenpairs, truncated_svd
from tests.subproblem.oracle import chain
from tests.subproblem.test_factorized import MATRICES


def symmetric(n, seed=0):
    a = np.random.default_rng(seed).standard_normal((n, n))
    return a + a.T


def with_singular_values(s, m=40, n=12):
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(rng.standard_normal((size, len(s))))[0] for size in (m, n))
    return (u * s) @ v.T


@pytest.mark.quick
@pytest.mark.parametrize(("largest", "scale"), [(False, 1), (True, 1), (False, 1e-9), (True, 1e9)])
def test_extreme_pairs_match_scipy(largest, scale):
    a = scale * symmetric(30)
    found = eigenpairs(a, 3, largest=largest)
    values, vectors = scipy.linalg.eigh(a)
    wanted = [-1, -2, -3] if largest else [0, 1, 2]
    assert found.success
    assert_allclose(found.values, values[wanted], rtol=1e-12)
    assert_allclose(abs(vectors[:, wanted].T @ found.vectors), np.eye(3), atol=1e-7)
    assert np.max(found.residuals) < 1e-8 * scale


def test_repeated_eigenvalues():
    assert_allclose(eigenpairs(np.diag([1.0, 1, 1, 1, *range(2, 28)]), 3).values, 1, rtol=1e-12)
    assert eigenpairs(np.zeros((30, 30)), 3).success and eigenpairs(np.eye(30), 3).success


def test_generalized_and_matrix_free():
    n = 30
    stiffness = lambda v: 2 * v - jnp.pad(v[1:], (0, 1)) - jnp.pad(v[:-1], (1, 0))
    mass = scipy.sparse.diags([1.0, 4.0, 1.0], [-1, 0, 1], (n, n))
    found = eigenpairs(stiffness, 2, B=mass, n=n)
    dense = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    assert found.success
    assert_allclose(found.values, scipy.linalg.eigvalsh(dense, mass.toarray())[:2], rtol=1e-10)
    assert_allclose(found.vectors.T @ (mass @ found.vectors), np.eye(2), atol=1e-12)
    with pytest.raises(ValueError, match="B must be positive definite"):
        eigenpairs(stiffness, 2, B=scipy.sparse.diags([1.0, 1.9, 1.0], [-1, 0, 1], (n, n)), n=n)


def test_a_float32_batch_flags_its_bad_member():
    batch = np.stack([symmetric(30), np.triu(symmetric(30))]).astype("float32")
    found = jax.jit(jax.vmap(lambda a: eigenpairs(a, 3, max_steps=300)))(batch)
    assert found.success.tolist() == [True, False]
    assert found.values.dtype == found.vectors.dtype == "float32"
    assert_allclose(found.values[0], scipy.linalg.eigvalsh(batch[0])[:3], rtol=1e-5)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n == "494_bus" else pytest.mark.slow) for n in MATRICES])
def test_both_ends_of_public_matrices(data, name):
    a = scipy.io.mmread(data / "matrices" / f"{name}.mtx")
    values = scipy.linalg.eigvalsh(a.toarray())
    for largest, expected in [(False, values[:5]), (True, values[:-6:-1])]:
        found = eigenpairs(a, 5, largest=largest)
        assert found.success
        assert_allclose(found.values, expected, rtol=1e-12, atol=1e-15 * abs(values).max())
        rounding = 1e-14 * np.linalg.norm(abs(a) @ abs(np.asarray(found.vectors)), axis=0)
        assert np.all(found.residuals <= 1e-10 * abs(found.values) + rounding)


def test_a_power_network(data):
    a = scipy.io.mmread(data / "matrices" / "494_bus.mtx")
    found = eigenpairs(a, 3, largest=True)
    assert found.success
    assert_allclose(found.values, scipy.linalg.eigvalsh(a.toarray())[:-4:-1], rtol=1e-12)


def test_a_large_stiffness_and_mass(dtype):
    n = 20_000 if dtype == "float64" else 300
    stiffness, mass = chain(n).astype(dtype), (6 * scipy.sparse.eye_array(n) - chain(n)).astype(dtype)
    found, values = eigenpairs(stiffness, 3, B=mass), 4 * np.sin(np.pi * np.arange(1, 4) / (2 * n + 2)) ** 2
    assert found.success and found.vectors.dtype == dtype
    assert_allclose(found.values, values / (6 - values), rtol=1e-7 if dtype == "float64" else 1e-3)
    with pytest.raises(ValueError, match="B must be positive definite"):
        eigenpairs(stiffness, 3, B=stiffness - scipy.sparse.eye_array(n, dtype=dtype) / 1000)


@pytest.mark.slow
def test_derivatives_of_the_values_of_a_traced_sparse_batch():
    a = BCOO.from_scipy_sparse(scipy.sparse.block_diag([chain(100), [[1e14]]]))
    lowest = lambda t: eigenpairs(BCOO((t * a.data, a.indices), shape=a.shape), 2).values.sum() ** 2
    exact = np.sum(4 * np.sin(np.pi * np.arange(1, 3) / 202) ** 2) ** 2
    assert_allclose(jax.jit(jax.vmap(jax.grad(lowest)))(np.array([1.0, 3])), [2 * exact, 6 * exact], rtol=1e-9)


@pytest.mark.parametrize(
    "s",
    [np.linspace(2, 1, 12), 10.0 ** -np.arange(0, 24, 2), [3e8, 2e8], [0.0]],
    ids=["flat", "steep", "rank 2", "zero"],
)
def test_truncated_svd_matches_scipy(s):
    a = with_singular_values(s)
    found = truncated_svd(a, 3)
    u, values, vt = scipy.linalg.svd(a)
    assert found.success
    assert_allclose(found.s, values[:3], rtol=1e-10, atol=1e-14 * values[0])
    assert_allclose((found.u * found.s) @ found.v.T, (u[:, :3] * values[:3]) @ vt[:3], atol=1e-8 * values[0])
    assert_allclose([found.u.T @ found.u, found.v.T @ found.v], [np.eye(3)] * 2, atol=1e-12)


def test_truncated_svd_of_a_wide_sparse_matrix():
    a = scipy.sparse.random(20, 50, 0.2, random_state=0, dtype="float32")
    found = truncated_svd(a, 2)
    assert found.success and found.s.dtype == "float32"
    assert_allclose(found.s, scipy.linalg.svdvals(a.toarray())[:2], rtol=1e-5)


@pytest.mark.parametrize("largest", [False, True])
def test_values_of_very_different_sizes_keep_their_digits(largest):
    if largest:
        a = scipy.sparse.diags_array(np.r_[1e20, np.zeros(198), 1e20]) + chain(200)
        expected = np.r_[1e20, 1e20, 4 * np.cos(np.pi * np.arange(1, 4) / 398) ** 2]
    else:
        a, expected = scipy.sparse.diags_array(10.0 ** np.arange(-12, 13, 4)), 10.0 ** np.arange(-12, 5, 4)
    found = eigenpairs(a, 5, largest=largest)
    assert found.success
    assert_allclose(found.values, expected, rtol=1e-9)


def test_a_huge_eigenvalue_hides_no_wrong_one(dtype):
    x = np.random.default_rng(0).normal(size=(200, 6)) * [1, 1, 0.5, 0.1, 0.1, 0.1]
    for spread in (3, 1e4, 1e8):
        x[:, 0] *= spread / x[:, 0].std()
        found = eigenpairs((x.T @ x).astype(dtype), 3, largest=True)
        assert found.success or spread > 3
        assert not found.success or np.allclose(found.values, np.linalg.svd(x)[1][:3] ** 2, rtol=3e-3)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.slow_for("float64")
def test_eigenvalues_of_zero_are_a_success(form, dtype):
    """Of a path and two lone vertices."""
    laplacian = np.diag([1.0, 2, 2, 2, 1]) - np.eye(5, k=1) - np.eye(5, k=-1)
    for k in (1, 4):
        found = eigenpairs(form(np.pad(laplacian, (0, 2)).astype(dtype)), k)
        assert found.success and abs(found.values[:3]).max() < 10 * np.finfo(dtype).eps


def test_padding_hides_no_wrong_eigenvalue():
    found = eigenpairs(np.diag(np.r_[1:21, [1e8] * 10]).astype("float32"), 3)
    assert not found.success or np.allclose(found.values, [1, 2, 3], rtol=3e-3)
