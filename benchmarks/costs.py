"""The problems of row D: for riemax a cost alone, and for Pymanopt hand-written NumPy derivatives."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import riemax as rx
from benchmarks.problems import symmetric
from benchmarks.timing import installed


class Task(NamedTuple):
    name: str
    cost: Any
    manifold: Any
    x0: Any
    args: tuple
    problem: Any  # Pymanopt's.
    their_x0: Any
    work: dict  # What no product or evaluation can do without, for `seconds_for`.
    geojax: tuple | None  # Its manifold's name and size.


def numpy_problem(manifold, cost, **derivatives):
    """For the manifold with this name and these sizes. `None` without Pymanopt."""
    if not installed("pymanopt"):
        return None
    import pymanopt

    manifold = getattr(pymanopt.manifolds, manifold[0])(*manifold[1:])
    plain = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(manifold, plain(cost), **{name: plain(f) for name, f in derivatives.items()})


def form(x, a):
    return jnp.sum(x * (a @ x))


def weighted_form(x, a):
    return jnp.trace(x.T @ a @ x @ jnp.diag(jnp.arange(1.0, x.shape[1] + 1)))


def tuned_form(x, a):
    return rx.as_operator(a).quadratic_form(x)


def tuned_weighted_form(x, a):
    return tuned_form(x * jnp.sqrt(jnp.arange(1.0, x.shape[1] + 1)), a)


def quadratic_problem(manifold, a, weights=1):
    return numpy_problem(
        manifold,
        lambda x: np.vdot(x * weights, a @ x),
        euclidean_gradient=lambda x: a @ x * (2 * weights),
        euclidean_hessian=lambda x, v: a @ v * (2 * weights),
    )


def quadratic(name, manifold, theirs, geojax, a, cost=form, weights=1):
    x0 = manifold.random_point(jax.random.key(0))
    problem = quadratic_problem(theirs, a, weights)
    work = {"operations": 2 * len(a) * x0.size, "passes": 1, "footprint": a.nbytes // 2}
    return Task(name, cost, manifold, x0, (jnp.asarray(a),), problem, np.asarray(x0), work, (geojax, x0.shape))


def rayleigh(n):
    a = symmetric(np.random.default_rng(0), n)
    return quadratic(f"Rayleigh, n = {n}", rx.Sphere(n), ("Sphere", n), "Sphere", a)


def brockett(n, p):
    a, manifolds = symmetric(np.random.default_rng(0), n), (rx.Stiefel(n, p), ("Stiefel", n, p), "StiefelEuclidean")
    return quadratic(f"Brockett, {n} by {p}", *manifolds, a, weighted_form, np.arange(1.0, p + 1))


def grassmann(n, p):
    a = symmetric(np.random.default_rng(0), n)
    return quadratic(f"Grassmann, {n} by {p}", rx.Grassmann(n, p), ("Grassmann", n, p), "Grassmann", a)


def max_cut(rank, n=800):
    """On G1 if `RIEMAX_DATA` has it, else on a random graph of its density."""
    path = Path(os.environ.get("RIEMAX_DATA", ""), "graphs", "G1.txt")
    if n == 800 and path.exists():
        name, (i, j) = "G1", np.loadtxt(path, int, skiprows=1).T[:2] - 1
    else:
        name, (i, j) = "a random graph", np.nonzero(np.triu(np.random.default_rng(0).random((n, n)) < 0.06, 1))
    # With unit rows the Laplacian's diagonal adds a constant.
    a = scipy.sparse.csr_array((np.full(2 * len(i), 0.25), (np.r_[i, j], np.r_[j, i])), (n, n))
    problem = numpy_problem(
        ("Oblique", rank, n),
        lambda x: np.vdot(x.T, a @ x.T),
        euclidean_gradient=lambda x: 2 * (a @ x.T).T,
        euclidean_hessian=lambda x, v: 2 * (a @ v.T).T,
    )
    manifold = rx.Power(rx.Sphere(rank), n)
    x0 = manifold.random_point(jax.random.key(0))
    return Task(
        f"max-cut, {name}, rank {rank}",
        form,
        manifold,
        x0,
        (rx.as_operator(a),),
        problem,
        np.array(x0.T),
        {"operations": 2 * a.nnz * rank},
        None,
    )


def spd_mean(count, n):
    factors = np.random.default_rng(0).normal(size=(count, n, 2 * n))
    points, manifold, last = factors @ factors.swapaxes(1, 2) / (2 * n), rx.SPD(n), {}

    def pencils(x):
        """Shared by the cost, gradient and Hessian at one point."""
        if last.get("x") is not x:
            root = np.linalg.cholesky(x)
            whiten = np.linalg.inv(root)
            values, vectors = np.linalg.eigh(whiten @ points @ whiten.T)
            last.update(x=x, parts=(np.log(values), root @ vectors, whiten.T @ vectors))
        return last["parts"]

    def gradient(x):
        logs, basis, _ = pencils(x)
        return -2 * ((basis * logs[:, None]) @ basis.swapaxes(1, 2)).mean(0)

    def hessian(x, v):
        logs, basis, dual = pencils(x)
        half = abs(logs[:, None] - logs[..., None]) / 2 + 1e-30
        return 2 * (basis @ (half / np.tanh(half) * (dual.swapaxes(1, 2) @ v @ dual)) @ basis.swapaxes(1, 2)).mean(0)

    value = lambda x: np.sum(pencils(x)[0] ** 2) / count
    problem = numpy_problem(
        ("SymmetricPositiveDefinite", n), value, riemannian_gradient=gradient, riemannian_hessian=hessian
    )
    cost = lambda x, points: jnp.mean(jax.vmap(rx.SPD(len(x)).dist, (None, 0))(x, points) ** 2)
    work = {"operations": 8 * count * n**3}  # Four matrix products.
    name, geojax = f"SPD mean, {count} of {n} by {n}", ("SPDAffineInvariant", (n, n))
    return Task(name, cost, manifold, jnp.eye(n), (jnp.asarray(points),), problem, np.eye(n), work, geojax)


def misfit(x, rows, columns, values):
    u, s, v = x
    return jnp.sum((jnp.sum((u @ s)[rows] * v[columns], axis=1) - values) ** 2) / 2


TUNED = {form: tuned_form, weighted_form: tuned_weighted_form}


def completion(n, k):
    """From 5 times the degrees of freedom, started at the truncated SVD of the known entries."""
    rng = np.random.default_rng(0)
    rows, columns = np.divmod(np.sort(rng.choice(n * n, 5 * k * (2 * n - k), replace=False)), n)
    left, right = rng.normal(size=(2, n, k))
    known = scipy.sparse.csr_array((np.einsum("ij,ij->i", left[rows], right[columns]), (rows, columns)), (n, n))
    u, s, vt = np.linalg.svd(known.toarray() * n * n / known.nnz)
    u, s, vt = u[:, :k], s[:k], vt[:k]
    residual, last = known.copy(), {}

    def errors(u, s, vt):
        if last.get("u") is not u:
            residual.data, last["u"] = (
                np.einsum("ij,ij->i", (u * s).take(rows, 0), vt.T.take(columns, 0)) - known.data,
                u,
            )
        return residual

    def gradient(u, s, vt):
        ev, eu = errors(u, s, vt) @ vt.T, errors(u, s, vt).T @ u
        return ev * s, np.sum(u * ev, 0), (eu * s).T

    value = lambda u, s, vt: np.sum(errors(u, s, vt).data ** 2) / 2
    problem = numpy_problem(("FixedRankEmbedded", n, n, k), value, euclidean_gradient=gradient)
    x0, args = (jax.tree.map(jnp.asarray, t) for t in ((u, np.diag(s), vt.T), (rows, columns, known.data)))
    work = {"operations": 6 * k * known.nnz}  # The errors, and their products with both factors.
    return Task(
        f"completion, {n} by {n}, rank {k}", misfit, rx.FixedRank(n, n, k), x0, args, problem, (u, s, vt), work, None
    )


def tasks(quick):
    if quick:
        return [brockett(20, 3), max_cut(4, 60), spd_mean(4, 3), completion(60, 2)]
    return [
        rayleigh(1000),
        brockett(100, 5),
        brockett(1000, 5),
        grassmann(1000, 5),
        max_cut(20),
        spd_mean(50, 20),
        completion(1000, 5),
    ]
