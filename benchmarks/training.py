"""Row F."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import riemax as rx
from benchmarks.timing import Line, installed, race

STEPS = 50


def by_riemax(x, g):
    optimizer = rx.optim.adam(1e-3, manifold=rx.Stiefel(*x.shape))
    carry = [jnp.array(x), optimizer.init(x)]

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(x, state, g):
        updates, state = optimizer.update(g, state, x)
        return optax.apply_updates(x, updates), state

    def run():
        for _ in range(STEPS):
            carry[:] = step(*carry, g)
        return np.array(carry[0])

    return run


def by_geoopt(x, g, manifold):
    import geoopt
    import torch

    weight = geoopt.ManifoldParameter(torch.tensor(np.array(x)), getattr(geoopt, manifold)())
    weight.grad, optimizer = torch.tensor(np.array(g)), geoopt.optim.RiemannianAdam([weight], 1e-3)

    def run():
        for _ in range(STEPS):
            optimizer.step()
        return weight.detach().numpy()

    return run


def row_f(quick):
    for n, p in [(16, 4)] if quick else [(128, 16), (1024, 64)]:
        x = rx.Stiefel(n, p).random_point(jax.random.key(0), "float32")
        g = jax.random.normal(jax.random.key(1), (n, p), "float32")
        # A projection, a retraction and a transport each take one such pair of products.
        calls = {"riemax": by_riemax(x, g), "limit": functools.partial(jax.jit(lambda x, g: x @ (x.T @ g)), x, g)}
        names = ["EuclideanStiefel", "CanonicalStiefel"] if installed("geoopt") else []
        times = race(calls | {name: by_geoopt(x, g, name) for name in names}, 1 if quick else 5)
        ours, theirs = times["riemax"], min((times[name].seconds / STEPS for name in names), default=None)
        np.testing.assert_allclose(ours.answer.T @ ours.answer, np.eye(p), atol=1e-5)
        yield Line(f"{n} by {p}", ours.seconds / STEPS, ours.first, "Geoopt", theirs, 3 * times["limit"].seconds)
