"""Rows B and C, and the sparse product. The bare work is the solve's products with A, timed alone."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import riemax as rx
from benchmarks import peers, problems
from benchmarks.peak import seconds_for
from benchmarks.timing import Line, installed, race, repeated, show

ACCURACY = 1e-12


def normalized_product(v, a):
    return (a @ v) / 16


def row_b(quick):
    instances, _ = problems.section_8(500 if quick else 2000, seed=0)
    a = jnp.asarray(instances["easy"].a)
    for name, planted in instances.items():
        b = jnp.asarray(planted.b)
        calls = {
            "riemax": functools.partial(rx.btrs, a, b),
            "uncertified": functools.partial(rx.btrs, a, b, certify=False),
            "eigh": functools.partial(peers.by_eigh, planted.a[None], planted.b[None]),
        }
        if installed("pymanopt"):
            calls["Pymanopt"] = functools.partial(peers.by_pymanopt, planted.a, planted.b)
        if installed("galahad"):
            calls["GLTR"] = functools.partial(peers.by_gltr, planted.a, planted.b)
        times = race(calls, 1 if quick else 5)
        ours, blind, sol = times["riemax"], times["uncertified"], times["riemax"].answer
        assert sol.success and planted.error(sol.x) <= ACCURACY
        # A pass over one triangle can serve two products.
        limit = seconds_for(2 * a.size * int(sol.matvecs), int(sol.matvecs) / 2, a.nbytes // 2)
        line = functools.partial(Line, name, ours.seconds, ours.first)
        yield line("NumPy `eigh`", times["eigh"].seconds, limit, f"{sol.matvecs} products")
        if theirs := times.get("Pymanopt"):
            yield line("Pymanopt", theirs.seconds, note=f"its error: {planted.error(theirs.answer):.0e}")
        if "GLTR" in times:
            x, products = times["GLTR"].answer
            note = f"its error: {planted.error(x):.0e}, in {products} products. `certify=False`: {show(blind.seconds)}"
            yield line("GLTR", times["GLTR"].seconds, note=f"{note}, error {planted.error(blind.answer.x):.0e}")


def row_c(quick):
    for side in [40] if quick else [500, 1581]:
        planted = problems.laplacian(side)
        a, b = rx.as_operator(planted.a), jnp.asarray(planted.b)
        calls = {"riemax": functools.partial(rx.btrs, a, b)}
        if installed("galahad"):
            calls["GLTR"] = functools.partial(peers.by_gltr, planted.a, planted.b, vectors=100)
        times = race(calls, 1 if quick else 5)
        ours, sol, gltr = times["riemax"], times["riemax"].answer, times.get("GLTR")
        assert sol.success and planted.error(sol.x) <= ACCURACY
        assert not gltr or planted.error(gltr.answer[0]) <= ACCURACY
        note = f"{sol.matvecs} products" + (f", to its {gltr.answer[1]} without a certificate" if gltr else "")
        # A step reads three diagonals and two vectors, and writes one.
        limit = seconds_for(passes=int(sol.matvecs), footprint=6 * b.nbytes)
        yield Line(f"n = {side**2:,}", ours.seconds, ours.first, "GLTR", gltr and gltr.seconds, limit, note)


def sparse_products(quick):
    rng, n = np.random.default_rng(0), 400 if quick else 250_000
    edges = rng.integers(n, size=(2, 5 * n))
    graph = scipy.sparse.csr_array((rng.normal(size=5 * n), tuple(edges)), (n, n))
    for name, matrix in {
        "five-point stencil": problems.laplacian(int(n**0.5)).a,
        "random graph": graph + graph.T,
    }.items():
        v = rng.normal(size=n)
        calls = {
            "riemax": repeated(normalized_product, jnp.asarray(v), rx.as_operator(matrix)),
            "SciPy": functools.partial(matrix.dot, v),
        }
        ours, theirs = race(calls, 1 if quick else 5).values()
        np.testing.assert_allclose(rx.as_operator(matrix) @ v, theirs.answer, atol=1e-12)
        yield Line(f"{name}, n = {n:,}", ours.seconds / 20, ours.first, "SciPy CSR", theirs.seconds)
