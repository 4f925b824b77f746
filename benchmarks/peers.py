"""Other solvers of the subproblem on the unit sphere, each set up to do its best."""

import numpy as np


def by_eigh(a, b):
    """For a batch: eigendecompositions, then Newton's method on all the secular equations at once."""
    w, q = np.linalg.eigh(a)
    c, above = np.einsum("kij,ki->kj", q, b), w - w[:, :1]
    # From below the root, Newton's steps on 1 / |x| rise to it monotonically.
    shift = np.maximum((abs(c) - above).max(1), 1e-15 * abs(w).max(1))[:, None]
    for _ in range(50):
        y = c / (above + shift)
        square = (y * y).sum(1, keepdims=True)
        if (square < 1 + 1e-13).all():
            break
        shift += np.maximum(np.sqrt(square) - 1, 0) * square / (y * y / (above + shift)).sum(1, keepdims=True)
    y[:, 0] = np.copysign(np.sqrt(np.maximum(1 - (y[:, 1:] ** 2).sum(1), 0)), c[:, 0])
    return -np.einsum("kij,kj->ki", q, y)


def by_pymanopt(a, b):
    import pymanopt

    sphere = pymanopt.manifolds.Sphere(len(b))
    plain = pymanopt.function.numpy(sphere)
    problem = pymanopt.Problem(
        sphere,
        plain(lambda x: x @ (a @ x / 2 + b)),
        euclidean_gradient=plain(lambda x: a @ x + b),
        euclidean_hessian=plain(lambda x, v: a @ v),
    )
    solver = pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=1e-8)
    return solver.run(problem, initial_point=-b / np.linalg.norm(b)).point


def by_scipy(a, b):
    """The solver inside `trust-exact`. These matrices are indefinite, so its ball has the sphere's minimiser."""
    from scipy.optimize._trustregion_exact import IterativeSubproblem

    model = IterativeSubproblem(0 * b, lambda _: 0, lambda _: b, lambda _: a, k_easy=1e-10, k_hard=1e-12, maxiter=100)
    return model.solve(1.0)[0]


def by_galahad_trs(a, b):
    """For a batch, loading the structure once."""
    from galahad import trs

    n = b.shape[1]
    rows, columns = np.tril_indices(n)
    trs.initialize()
    trs.load(n, "dense", len(rows), None, None, None, {"equality_problem": True, "dense_factorization": 1})
    x = [trs.solve_problem(n, 1.0, 0.0, g, len(rows), h[rows, columns]).copy() for h, g in zip(a, b)]
    trs.terminate()
    return np.array(x)


def by_gltr(a, b, vectors=600):
    """The point, and the products taken. GLTR needs room for more vectors than it takes steps."""
    from galahad import gltr

    gltr.load_options({**gltr.initialize(), "equality_problem": True, "extra_vectors": vectors})
    status, products, r, v = 1, 0, b.copy(), np.empty_like(b)
    while status > 0:
        status, x, r, v = gltr.solve_problem(status, len(b), 1.0, r, v)
        if status == 3:
            v, products = a @ v, products + 1
        elif status == 5:
            r = b.copy()
    x = x.copy()
    gltr.terminate()
    return x, products
