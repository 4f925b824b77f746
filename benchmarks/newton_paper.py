"""The experiments of the damped Newton paper, as counts of steps and shares solved. See docs/newton-paper.md."""

import argparse
import functools
import itertools
import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import riemax as rx

SPHERE_RETRACTIONS = ("exp", "normalize")
STIEFEL_RETRACTIONS = ("exp", "cayley", "polar", "qr")
SPD_RETRACTIONS = ("exp", "exp_solve", "quadratic", "linear")
FAMILIES = ("Poisson", "ones", "tridiagonal", "diagonal", "random")
SVD_SHAPES = ((5, 3, 2), (7, 5, 2), (10, 5, 3), (20, 10, 3))
SVD_NOISE = 10.0 ** np.arange(-4, 4)
TOLERANCE, MAX_STEPS = 1e-6, 2000


def algorithm(theta, **settings):
    """Algorithm 3, which is algorithm 2 for theta = 0."""
    return rx.DampedNewton(theta=theta, sufficient_decrease=1e-3, min_step=1e-10, gradient_step=1.0, **settings)


@functools.partial(jax.jit, static_argnums=0)
def solve(field, manifold, x0, args, solver):
    return rx.find_zero(field, manifold, x0, args, solver=solver, atol=TOLERANCE, max_steps=MAX_STEPS)


def q_factor(a):
    q, r = np.linalg.qr(a)
    return q * np.sign(np.diag(r))


def unit(rng, n):
    return q_factor(rng.normal(size=(n, 1)))[:, 0]


def family_matrix(family, n, rng):
    """A positive definite matrix of section 5.1.2. The Poisson matrix has somewhat more than n rows."""
    band = lambda n, side, middle: scipy.sparse.diags_array([side, middle, side], offsets=[-1, 0, 1], shape=(n, n))
    if family == "Poisson":
        line = band(math.ceil(n**0.5) + 1, -1.0, 2.0)
        return scipy.sparse.kronsum(line, line).toarray()
    if family == "ones":
        return 1 + 2 * n * np.eye(n)
    if family == "tridiagonal":
        return band(n, 1.0, 10.0).toarray()
    if family == "diagonal":
        # The paper's matrix is indefinite without the shift by 1, which changes no step on the sphere.
        return np.diag(1 + rng.random(n)) + np.eye(n, k=n - 1) + np.eye(n, k=1 - n)
    q = q_factor(rng.normal(size=(n, n)))
    a = (q * np.geomspace(0.1, 1, n)) @ q.T
    return (a + a.T) / 2


def rotation_field(p, q, zero):
    v = q @ (p - zero)
    return v - (p @ v) * p


def rotation_runs(n, retraction, starts):
    """Section 5.1.1, on the sphere in n + 1 dimensions."""
    for seed in range(starts):
        rng = np.random.default_rng([n, seed])
        a, zero, p0 = rng.normal(size=(n + 1, n + 1)), unit(rng, n + 1), unit(rng, n + 1)
        yield solve(rotation_field, rx.Sphere(n + 1, retraction=retraction), p0, (a - a.T, zero), algorithm(0.0))


def rayleigh_field(p, a):
    v = a @ p
    return 2 * (v - (p @ v) * p)


def rayleigh_runs(family, n, retraction, starts):
    """Section 5.1.2."""
    rng = np.random.default_rng(n)
    a = family_matrix(family, n, rng)
    for _ in range(starts):
        yield solve(rayleigh_field, rx.Sphere(len(a), retraction=retraction), unit(rng, len(a)), (a,), algorithm(0.0))


def svd_field(x, a, weights):
    manifold = rx.Product(tuple(rx.Stiefel(*factor.shape) for factor in x))
    return rx.grad(lambda x: -jnp.sum(x[0] * (a @ x[1]) * weights), manifold)(x)


def svd_runs(shape, retraction, solver, noise, starts):
    """Section 5.2."""
    m, n, p = shape
    rng, weights = np.random.default_rng(m), np.arange(p, 0.0, -1)
    left, right = q_factor(rng.normal(size=(m, p))), q_factor(rng.normal(size=(n, p)))
    manifold = rx.Product((rx.Stiefel(m, p, retraction=retraction), rx.Stiefel(n, p, retraction=retraction)))
    for size, _ in itertools.product(noise, range(starts)):
        x0 = tuple(q_factor(x + size * rng.normal(size=x.shape)) for x in (left, right))
        yield solve(svd_field, manifold, x0, ((left * weights) @ right.T, weights), solver)


class Spectra(rx.Positive):
    """The eigenvalues of matrices that commute, with the metric and the retractions of `rx.SPD`."""

    def __init__(self, n, retraction):
        self._set(shape=(n,), retraction=retraction)

    def retract(self, x, v):
        if self.retraction == "quadratic":
            return x + v + v * (v / x) / 2
        if self.retraction == "linear":
            return jnp.where(x + v > 0, x + v, jnp.nan)
        return x * jnp.exp(v / x)


def spd_field(p, second):
    """The gradient of `log det P + tr inv(P)`, or if `second` of `log det P - tr P`, for a matrix or a spectrum."""
    identity, square = (jnp.eye(len(p)), p @ p) if p.ndim == 2 else (1, p * p)
    return p - jnp.where(second, square, identity)


def spd_run(function, p0, retraction, theta):
    """Section 5.3. The field is a function of P, so all iterates commute, and p0 may be just the eigenvalues."""
    manifold = rx.SPD(len(p0), retraction=retraction) if p0.ndim == 2 else Spectra(len(p0), retraction)
    # A run that diverges would spend thousands of inner iterations on every step.
    solver = algorithm(theta, linear_solver="matrix_free", max_inner_steps=30)
    return solve(spd_field, manifold, p0, (np.bool_(function == 2),), solver)


def spd_starts(sizes, dense):
    matrices = [family_matrix(family, n, np.random.default_rng(n)) for n in sizes for family in FAMILIES]
    if dense:
        return matrices
    # Eigenvalues 1 are solved and stay so: padding with them lets all sizes share one compiled solve.
    longest = max(map(len, matrices))
    return [np.pad(np.linalg.eigvalsh(a), (0, longest - len(a)), constant_values=1) for a in matrices]


def summary(results):
    """How many were solved, and the median steps and field evaluations of those."""
    results = jax.device_get(list(results))
    solved = [r for r in results if r.success]
    if not solved:
        return f"0/{len(results)}"
    # Of the two evaluations at the start, one only measures rounding.
    steps, evals = np.median([(r.steps, r.cost_evals - 1) for r in solved], 0)
    return f"{len(solved)}/{len(results)}, {steps:g}, {evals:g}"


def table(title, head, rows):
    print(f"\n{title}\n\n| " + " | ".join(head) + " |\n" + "|---" * len(head) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def rotation_table(options):
    sizes = (50,) if options.quick else (2, 50, 500, 1000)
    rows = ([n, *(summary(rotation_runs(n, r, 3)) for r in SPHERE_RETRACTIONS)] for n in sizes)
    table("A field that is no gradient", ["n", *SPHERE_RETRACTIONS], rows)


def rayleigh_table(options):
    sizes = (51,) if options.quick else (500, 750, 1000, 1250, 1500) if options.full else (500, 1000)
    starts = 10 if options.full else 1
    cell = lambda family, r: summary(run for n in sizes for run in rayleigh_runs(family, n, r, starts))
    rows = ([family, *(cell(family, r) for r in SPHERE_RETRACTIONS)] for family in FAMILIES[options.quick :])
    table(f"The Rayleigh quotient, n in {sizes}", ["family", *SPHERE_RETRACTIONS], rows)


def svd_table(options):
    shapes = SVD_SHAPES if options.full else SVD_SHAPES[:1]
    retractions = ("qr",) if options.quick else STIEFEL_RETRACTIONS
    solvers = {"algorithm 2": algorithm(0.0), "algorithm 3": algorithm(0.9)}

    def cell(solver, retraction, noise):
        return summary(
            run for s in shapes for run in svd_runs(s, retraction, solver, noise, 2 if options.quick else 10)
        )

    bands = {"1e-4 to 0.1": SVD_NOISE[:4], "1 to 1000": SVD_NOISE[4:]}
    rows = (
        [name, band, *(cell(solver, r, noise) for r in retractions)]
        for (name, solver), (band, noise) in itertools.product(solvers.items(), bands.items())
    )
    table(f"The truncated SVD, (m, n, p) in {shapes}", ["method", "noise", *retractions], rows)


def spd_table(options):
    sizes = options.dense or ([100] if options.quick else range(100, 1001, 100 if options.full else 900))
    retractions, starts = SPD_RETRACTIONS[-1:] if options.quick else SPD_RETRACTIONS, spd_starts(sizes, options.dense)
    rows = (
        [f"f{function}", theta, *(summary(spd_run(function, p0, r, theta) for p0 in starts) for r in retractions)]
        for function, theta in itertools.product((1, 2), (0.0, 0.9999))
    )
    table(f"Positive definite matrices, n in {tuple(sizes)}", ["function", "theta", *retractions], rows)


TABLES = {"rotation": rotation_table, "rayleigh": rayleigh_table, "svd": svd_table, "spd": spd_table}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case of each experiment")
    parser.add_argument("--only", choices=TABLES, help="one experiment")
    parser.add_argument("--full", action="store_true", help="all of the paper's sizes and starts; far slower")
    parser.add_argument("--dense", type=int, nargs="+", metavar="N", help="run `spd` on whole matrices of these sizes")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if jax.__version_info__ < (0, 11):
        # Nothing here is timed, and XLA's older code generator compiles these many programs three times faster.
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
    print("Each cell: starts solved, then the median steps and field evaluations of those.")
    for name in [options.only] if options.only else TABLES:
        TABLES[name](options)


if __name__ == "__main__":
    main()
