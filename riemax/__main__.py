"""`python -m riemax`: run the three main jobs, and check each against NumPy."""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import riemax as rx
from riemax._native.library import kernels


def _symmetric(*shape: int) -> np.ndarray:
    a = np.random.default_rng(0).normal(size=(*shape, shape[-1]))
    return (a + a.swapaxes(-1, -2)) / 2


def _minimize() -> float:
    """Minimise: the 5 lowest eigenvalues of a 300-by-300 matrix, against NumPy's eigvalsh"""
    a, manifold = _symmetric(300), rx.Grassmann(300, 5)
    sol = rx.minimize(
        lambda x, a: jnp.sum(x * (a @ x)), manifold, manifold.random_point(jax.random.key(0)), (a,)
    )
    return abs(float(sol.value) / np.linalg.eigvalsh(a)[:5].sum() - 1) if sol.success else np.inf


def _subproblems() -> float:
    """Subproblems: 2,000 of size 16, half of them in the hard case, against their planted minima"""
    a, x = _symmetric(2000, 16), np.random.default_rng(1).normal(size=(2000, 16))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    ax, mu = np.einsum("kij,kj->ki", a, x), np.linalg.eigvalsh(a)[:, 0] - np.arange(2000) % 2
    b = mu[:, None] * x - ax
    sols = jax.jit(jax.vmap(rx.btrs))(a, b)
    return (
        np.max(abs(sols.value / np.sum(x * (ax / 2 + b), axis=1) - 1))
        if sols.success.all()
        else np.inf
    )


def _train() -> float:
    """Train: an orthonormal 64-by-8 layer and a bias with Adam, against Procrustes's solution"""
    x, noise = np.random.default_rng(2).normal(size=(2, 256, 64))
    # With white inputs the best layer has a closed form.
    x = 16 * np.linalg.qr(x - x.mean(axis=0))[0]
    y, stiefel, steps = x[:, :8] + noise[:, :8] + 1, rx.Stiefel(64, 8), 1000
    opt = rx.optim.adam(
        optax.exponential_decay(0.1, steps, 0.01), manifold={"w": stiefel, "b": None}
    )
    params = {"w": stiefel.random_point(jax.random.key(0)), "b": jnp.zeros(8)}

    @jax.jit
    def step(
        params: dict[str, Array], state: optax.OptState
    ) -> tuple[optax.Params, optax.OptState]:
        grads = jax.grad(lambda p: jnp.mean((x @ p["w"] + p["b"] - y) ** 2))(params)
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    state = opt.init(params)
    for _ in range(steps):
        params, state = step(params, state)
    u, _, vt = np.linalg.svd(x.T @ y, full_matrices=False)
    return max(np.max(abs(params["w"] - u @ vt)), np.max(abs(params["b"] - y.mean(axis=0))))


def _dense_path(device: Any) -> str:
    if device.platform != "cpu":
        return "plain JAX. The C++ kernel serves the CPU only."
    instruction_set, reason = kernels()
    return (
        f"the C++ kernel, for {instruction_set}. {reason}"
        if instruction_set
        else f"plain JAX. {reason}"
    )


def _main() -> int:
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    print(
        f"riemax {rx.__version__} with JAX {jax.__version__}, "
        f"in float64 on {device.device_kind} ({device})"
    )
    print(f"Dense subproblems run on {_dense_path(device)}")
    jobs: dict[Callable[[], float], float] = {_minimize: 1e-12, _subproblems: 1e-12, _train: 1e-6}
    failures = 0
    for job, tolerance in jobs.items():
        print(f"\n{job.__doc__}", flush=True)
        start, error = time.perf_counter(), job()
        verdict = "ok" if error <= tolerance else "FAILED"
        print(
            f"  {verdict}: error {error:.0e}, "
            f"in {time.perf_counter() - start:.1f} s with compilation"
        )
        failures += verdict != "ok"
    return failures


if __name__ == "__main__":
    sys.exit(_main())
