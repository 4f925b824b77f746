"""Small problems and loops that the optimizer tests share."""

import functools

import jax
import numpy as np
import optax

import riemax as rx
from riemax._native.call import _map_twin
from tests.manifolds.cases import CASES, Case

STIEFEL = rx.Stiefel(6, 3)
SPEC = {"w": STIEFEL, "b": None}
_SCALED = rx.MetricSphere(4, lambda x, v: (1 + x**2) * v, lambda x, v: v / (1 + x**2))
MANIFOLDS = {"metric-sphere": Case(_SCALED, formulas="")} | CASES


def normal(seed, shape, dtype="float64"):
    rng = np.random.default_rng(seed)
    draw = rng.normal(size=shape)
    return (draw + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else draw).astype(dtype)


def single(tree):
    """The tree, such as a manifold that holds a matrix, in single precision."""
    return jax.tree.map(lambda a: np.asarray(a).astype("complex64" if np.iscomplexobj(a) else "float32"), tree)


def orthonormalize(a):
    q, r = np.linalg.qr(a)
    return q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]


def polar(a):
    u, _, vt = np.linalg.svd(a, full_matrices=False)
    return u @ vt


def frame(seed, shape, dtype="float64"):
    return orthonormalize(normal(seed, shape)).astype(dtype)


def tangent(x, v):
    return v - x @ (x.T @ v + v.T @ x) / 2


def defect(x):
    """How far the columns of a matrix, or of a stack, are from orthonormal."""
    x = np.asarray(x).astype("complex128")
    return abs(x.conj().swapaxes(-1, -2) @ x - np.eye(x.shape[-1])).max()


def problem(dtype="float64", steps=5):
    """Parameters for SPEC, and a gradient for each step."""
    params = {"w": frame(0, (6, 3), dtype), "b": normal(1, (3,), dtype)}
    return params, {"w": normal(2, (steps, 6, 3), dtype), "b": normal(3, (steps, 3), dtype)}


def follow(opt, params, grads, state=None):
    """The parameters and state after a step for each of the stacked gradients. The scan checks the state's types."""

    def step(carry, g):
        updates, state = opt.update(g, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (params, opt.init(params) if state is None else state), grads)[0]


def run(opt, params, grads):
    return jax.jit(functools.partial(follow, opt))(params, grads)


def descend(opt, loss, params, steps):
    """The parameters and state after some steps on `loss(params)`."""

    def step(_, carry):
        updates, state = opt.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    return jax.jit(lambda params: jax.lax.fori_loop(0, steps, step, (params, opt.init(params))))(params)


def equations(jaxpr, on_cpu=True):
    """Every equation that a CPU, or else an accelerator, gets of a program: those inside calls and loops too.

    A kernel counts as its twin, and a wrapped call of LAPACK as that call.
    """
    for equation in jaxpr.eqns:
        if equation.params.get("branches_platforms"):
            yield from equations(equation.params["branches"][0 if on_cpu else -1], on_cpu)
            continue
        if equation.primitive.name == "riemax_kernel":
            twin = jax.make_jaxpr(functools.partial(_map_twin, **equation.params))
            yield from equations(twin(*(operand.aval for operand in equation.invars)), on_cpu)
            continue
        if equation.primitive.name == "riemax_unthreaded":
            primitive, parameters = equation.params["call"]
            equation = equation.replace(primitive=primitive, params=dict(parameters))
        yield equation
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from equations(parameter, on_cpu)
