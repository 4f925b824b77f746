"""No conversion silently changes the problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import riemax as rx

pd = pytest.importorskip("pandas")

PLANE, STEPS = rx.Euclidean(2), np.arange(60)
Y = 3 + STEPS / 2


@pytest.fixture
def in_32_bits():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


def line(p, t):
    return p[0] + p[1] * t - Y


FITS = {
    "args": lambda t: rx.least_squares(line, PLANE, [0, 0], (t,)),
    "enclosed": lambda t: rx.least_squares(lambda p: line(p, t), PLANE, [0, 0]),
    "design": lambda t: rx.least_squares(lambda p, a: a @ p - Y, PLANE, [0, 0], (np.stack([t**0, t], 1),)),
    "series": lambda t: rx.least_squares(line, PLANE, [0, 0], (pd.Series(t),)),
    "frame": lambda t: rx.least_squares(
        lambda p, data: line(p, data["t"]), PLANE, [0, 0], (pd.DataFrame({"t": t, "unused": 1.7e9 + STEPS}),)
    ),
}


@pytest.mark.quick
@pytest.mark.usefixtures("in_32_bits")
@pytest.mark.parametrize("how", FITS)
def test_data_that_32_bits_would_spoil_are_refused(how):
    for unit in (1, 1e-10, 1e-15):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            FITS[how](unit * (1.7e9 + STEPS))
    for t in (1_700_000_000 + STEPS, 10**10 * STEPS):
        with pytest.raises(ValueError, match="jax_enable_x64"), jax.numpy_dtype_promotion("standard"):
            FITS[how](t)
    assert_allclose(FITS[how](STEPS / 3).x, [3, 1.5], rtol=1e-5)


@pytest.mark.quick
@pytest.mark.usefixtures("in_32_bits")
def test_large_integers_keep_their_values():
    entries = [3_000_000_000, 1_000_000_000]
    for a in (
        np.diag(entries),
        np.diag(entries).tolist(),
        np.diag(entries).astype("uint64"),
        pd.DataFrame(np.diag(entries)),
    ):
        assert_allclose(rx.btrs(a, [0, 0]).value, 5e8, rtol=1e-6)
    for value in (np.array(entries), entries):
        with pytest.raises(ValueError, match="floats"):
            rx.as_array(value)


@pytest.mark.quick
@pytest.mark.usefixtures("in_32_bits")
@pytest.mark.parametrize("a", [np.diag([1e-39, -1e-39]), np.diag([1e-39, -1e-39]).astype("f4"), [[1e-60, 0], [0, 0]]])
def test_a_subproblem_that_underflows_is_refused(a):
    with pytest.raises(ValueError, match="too small"):
        rx.btrs(a, np.zeros(2), 1e17)


@pytest.mark.usefixtures("in_32_bits")
@pytest.mark.parametrize("name", ["pca", "robust_pca", "sparse_pca"])
@pytest.mark.slow_for("robust", "sparse")
def test_samples_are_centred_before_they_are_rounded(name):
    rng = np.random.default_rng(0)
    x = 5e6 + 0.1 * np.outer(rng.normal(size=200), [0.6, 0.8]) + 1e-4 * rng.normal(size=(200, 2))
    found = getattr(rx.applications, name)(x, 1)
    assert found.success
    expected = getattr(rx.applications, name)(x - 5e6, 1).components if name == "sparse_pca" else [[0.6], [0.8]]
    assert_allclose(abs(found.components), np.abs(expected), atol=1e-3)
    assert_allclose(found.center, 5e6, atol=1)


@pytest.mark.quick
def test_a_solve_takes_the_widest_precision_of_its_start_and_data():
    target, start = np.array([1700000037.0]), np.float32([1.7e9])
    for cost, args in ((lambda x: (x - target) ** 2, ()), (lambda x, t: (x - t) ** 2, (target,))):
        with jax.numpy_dtype_promotion("standard"):
            assert rx.minimize(cost, rx.Euclidean(1), start, args).x == target
    assert rx.minimize(lambda x: jnp.sum((x - 2.0) ** 2), rx.Euclidean(1), np.float32([1])).x.dtype == "float32"


@pytest.mark.quick
def test_labels_are_aligned_or_refused():
    a = pd.Series([1.0, 2, 4], list("uvw"))
    fit = lambda b: rx.minimize(lambda x, a, b: jnp.sum((x + a - b) ** 2), rx.Euclidean(3), np.ones(3), (a, b))
    assert_allclose(fit(3 * a[::-1]).x, 2 * a)
    with pytest.raises(ValueError, match="share only some labels"):
        fit(pd.Series([1.0, 2, 4], list("vwz")))

    matrix = pd.DataFrame(np.diag(a), a.index, a.index)
    with pytest.raises(ValueError, match="as rows and as columns"):
        rx.trs(matrix[list("wuv")], a, 10)
    assert_allclose(rx.trs(matrix, a[::-1], 10).x, -1)
    assert_allclose(rx.applications.constrained_least_squares(matrix, a[::-1], 10).x, 1)


@pytest.mark.quick
def test_axes_that_match_by_chance_are_left_alone():
    solve = lambda cost, *args: rx.minimize(cost, rx.Euclidean(3), np.zeros(3), args).x
    square = pd.DataFrame(np.diag([1.0, 2, 4]))
    for frame in (square.iloc[[2, 0, 1]], square.set_axis([1, 2, 3])):
        assert_allclose(solve(lambda w, a: jnp.sum((a @ w - 1) ** 2), frame), [1, 0.5, 0.25])
    first, second = square.set_axis(list("abc"), axis=1), square.set_axis(list("ade"), axis=1)
    assert_allclose(solve(lambda w, p, q: jnp.sum((w - p["a"] - q["d"]) ** 2), first, second), [1, 2, 0])
    with pytest.raises(ValueError, match="has no labels"):
        solve(lambda w, *_: w @ w, square[0], square[::-1], np.ones(3))


@pytest.mark.quick
@pytest.mark.usefixtures("in_32_bits")
def test_noise_on_a_constant_and_unused_data_are_no_loss():
    data = {"weights": 1 + 1e-7 * np.random.default_rng(0).normal(size=60), "ids": 10**12 + STEPS}
    assert_allclose(
        rx.minimize(lambda x, d: jnp.sum((x - d["weights"].mean()) ** 2), PLANE, [0, 0], (data,)).x, 1, 1e-6
    )


@pytest.mark.usefixtures("in_32_bits")
def test_a_series_may_be_a_row():
    fit = lambda t: rx.least_squares(lambda p, rows: line(p, rows[0] - rows[0, 0]), PLANE, [0, 0], (np.stack([t, Y]),))
    with pytest.raises(ValueError, match="jax_enable_x64"):
        fit(1.7e9 + STEPS)
    assert_allclose(fit(5.0 + STEPS).x, [3, 0.5], rtol=1e-5)
    close_by_chance = np.stack([5.0 + STEPS, 5.000001 + STEPS])
    assert rx.minimize(lambda x, rows: jnp.sum((x - rows.mean(1)) ** 2), PLANE, [0, 0], (close_by_chance,)).success


@pytest.mark.usefixtures("in_32_bits")
def test_a_subproblem_is_that_of_the_matrix_as_given():
    a = 1e8 + np.diag([1.0, 2, 3])
    best = np.linalg.eigvalsh(a)[0] / 2
    for sol in (rx.btrs(a, np.zeros(3)), jax.jit(lambda b: rx.btrs(a, b))(np.zeros(3))):
        assert sol.success and abs(sol.value - best) <= sol.gap < 3e-3 * best
    stiff = scipy.sparse.csr_array(1e5 * np.array([[1, -1], [-1, 1]]) + np.diag([1.003, 2.003]))
    sol = rx.btrs(stiff, np.zeros(2))
    assert abs(float(sol.value) - np.linalg.eigvalsh(stiff.toarray())[0] / 2) <= sol.gap


def test_labels_are_aligned_in_a_batch_and_in_a_level_set():
    s = pd.Series([1.0, 2, 4], list("abc"))
    assert not rx.batched(lambda a, b: a - b)(s, s[::-1]).any()
    assert rx.LevelSet(lambda x, a, b: x @ (a * b) - 1, 3, args=(s, s[::-1])).contains(np.eye(3)[0])
