"""The problems of section 5 of Bortoloti, Fernandes and Ferreira, and their settings."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import riemax as rx
from riemax.solvers._tangent import TangentSpace
from riemax.solvers._zeros.newton import _Directions

SPHERE_RETRACTIONS = ("exp", "normalize")
STIEFEL_RETRACTIONS = ("exp", "cayley", "polar", "qr")
SPD_RETRACTIONS = ("exp", "exp_solve", "quadratic", "linear")
FAMILIES = ("Poisson", "ones", "tridiagonal", "diagonal", "random")
SETTINGS = {"sufficient_decrease": 1e-3, "min_step": 1e-10}
TOLERANCE, MAX_STEPS = 1e-6, 2000


def damped(theta=0.0, **settings):
    """Algorithm 3, which is algorithm 2 for theta = 0."""
    return rx.DampedNewton(theta, **SETTINGS, **settings)


class Instance(NamedTuple):
    field: object
    manifold: rx.Manifold
    x0: object
    args: tuple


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


def rotation_instances(n, retraction, starts):
    """Section 5.1.1, on the sphere in n + 1 dimensions."""
    for seed in range(starts):
        rng = np.random.default_rng([n, seed])
        a, zero, p0 = rng.normal(size=(n + 1, n + 1)), unit(rng, n + 1), unit(rng, n + 1)
        yield Instance(rotation_field, rx.Sphere(n + 1, retraction=retraction), p0, (a - a.T, zero))


def rayleigh_field(p, a):
    v = a @ p
    return 2 * (v - (p @ v) * p)


def rayleigh_instances(family, n, retraction, starts):
    """Section 5.1.2."""
    rng = np.random.default_rng(n)
    a = jnp.asarray(family_matrix(family, n, rng))
    for _ in range(starts):
        yield Instance(rayleigh_field, rx.Sphere(len(a), retraction=retraction), unit(rng, len(a)), (a,))


class PaperStiefel(rx.Stiefel):
    """The Euclidean metric, with the exponential of the canonical metric as a retraction: equation 31."""

    def exp(self, x, v):
        return rx.Stiefel(self.n, self.p, metric="canonical").exp(x, v)


def svd_field(x, a, weights):
    manifold = rx.Product(tuple(rx.Stiefel(*factor.shape) for factor in x))
    return rx.grad(lambda x: -jnp.sum(x[0] * (a @ x[1]) * weights), manifold)(x)


def svd_instances(shape, retraction, noise, starts):
    """Section 5.2."""
    m, n, p = shape
    rng, weights = np.random.default_rng(m), np.arange(p, 0.0, -1)
    left, right = q_factor(rng.normal(size=(m, p))), q_factor(rng.normal(size=(n, p)))
    manifold = rx.Product(tuple(PaperStiefel(rows, p, retraction=retraction) for rows in (m, n)))
    rng = np.random.default_rng([m, round(1e4 * noise)])
    for _ in range(starts):
        x0 = tuple(q_factor(x + noise * rng.normal(size=x.shape)) for x in (left, right))
        yield Instance(svd_field, manifold, x0, ((left * weights) @ right.T, weights))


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


def identity(p):
    return jnp.eye(len(p)) if p.ndim == 2 else 1


def times(p, q):
    return p @ q if p.ndim == 2 else p * q


def f1_field(p):
    """The gradient of `log det P + tr inv(P)`, for a matrix or a spectrum."""
    return p - identity(p)


def f2_field(p):
    """The gradient of `log det P - tr P`."""
    return p - times(p, p)


class ClosedFormNewton(rx.DampedNewton):
    """For those two fields, whose Newton equations are Lyapunov equations with known solutions."""

    function: str = rx.static(default="f1", kw_only=True)

    def _directions(self, problem, state, tol):
        p, derivative = state.x, problem.hessian(state.x)
        newton = p - times(p, p) if self.function == "f1" else identity(p) - p
        merit_gradient = TangentSpace(problem.manifold, p).project(derivative(state.grad))
        return _Directions(newton, jnp.array(True), merit_gradient, derivative, 1)


def spd_instance(function, p0, retraction):
    """Section 5.3. The field is a function of P, so all iterates commute, and p0 may be just the eigenvalues."""
    manifold = rx.SPD(len(p0), retraction=retraction) if p0.ndim == 2 else Spectra(len(p0), retraction)
    return Instance({"f1": f1_field, "f2": f2_field}[function], manifold, jnp.asarray(p0), ())


def spd_solver(function, theta=0.0, **settings):
    return ClosedFormNewton(theta, function=function, **SETTINGS, **settings)


def spd_starts(sizes):
    return [family_matrix(family, n, np.random.default_rng(n)) for n in sizes for family in FAMILIES]


def spectra_of(matrices):
    # Eigenvalues 1 are solved and stay so: padding with them lets all sizes share one compiled solve.
    longest = max(map(len, matrices))
    return [np.pad(np.linalg.eigvalsh(a), (0, longest - len(a)), constant_values=1) for a in matrices]
