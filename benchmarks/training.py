"""Row F, and steps for a few rows of an embedding table."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import riemax as rx
from benchmarks.peak import seconds_for
from benchmarks.timing import Line, installed, race, show

STEPS = 50


def by_jax(optimizer, xs, gs):
    carry = [[jnp.array(x) for x in xs], optimizer.init(xs)]

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(xs, state, gs):
        updates, state = optimizer.update(gs, state, xs)
        return optax.apply_updates(xs, updates), state

    def run():
        for _ in range(STEPS):
            carry[:] = step(*carry, gs)
        return np.array(carry[0][-1])

    return run


def by_geoopt(xs, gs, manifold):
    import geoopt
    import torch

    weights = [geoopt.ManifoldParameter(torch.tensor(np.array(x)), getattr(geoopt, manifold)()) for x in xs]
    for weight, g in zip(weights, gs):
        weight.grad = torch.tensor(np.array(g))
    optimizer = geoopt.optim.RiemannianAdam(weights, 1e-3)

    def run():
        for _ in range(STEPS):
            optimizer.step()
        return weights[-1].detach().numpy()

    return run


def row_f(quick):
    for layers, n, p in [(2, 16, 4)] if quick else [(1, 128, 16), (1, 1024, 64), (12, 256, 16)]:
        keys = jax.random.split(jax.random.key(0), (2, layers))
        xs = [rx.Stiefel(n, p).random_point(key, "float32") for key in keys[0]]
        gs = [jax.random.normal(key, (n, p), "float32") for key in keys[1]]
        names = ["EuclideanStiefel", "CanonicalStiefel"] if installed("geoopt") else []
        optimizers = {"riemax": rx.optim.adam(1e-3, manifold=rx.Stiefel(n, p)), "optax": optax.adam(1e-3)}
        calls = {name: by_jax(optimizer, xs, gs) for name, optimizer in optimizers.items()}
        calls |= {name: by_geoopt(xs, gs, name) for name in names}
        times = race(calls, 1 if quick else 5)
        ours, theirs = times["riemax"], min((times[name].seconds / STEPS for name in names), default=None)
        np.testing.assert_allclose(ours.answer.T @ ours.answer, np.eye(p), atol=1e-5)
        # A projection, a retraction and a transport each take two products, at twice float64's rate.
        limit = seconds_for(layers * 6 * n * p * p)
        work = f"{layers} layers of " * (layers > 1) + f"{n} by {p}"
        note = f"optax: {show(times['optax'].seconds / STEPS)}"
        yield Line(work, ours.seconds / STEPS, ours.first, "Geoopt", theirs, limit, note)


def rows_by_riemax(table, pairs):
    ball = rx.PoincareBall(table.shape[1])
    optimizer, loss = rx.optim.adam(1e-3, manifold=ball), lambda x: jnp.sum(ball.dist(x[0], x[1]) ** 2)
    carry = [jnp.array(table), optimizer.init(table)]
    batches = list(jnp.asarray(pairs, "int32"))

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(table, state, rows):
        return rx.optim.step_rows(optimizer, table, state, rows, jax.grad(loss)(table[rows]))

    def run():
        for rows in batches:
            carry[:] = step(*carry, rows)
        return np.array(carry[0][0])

    return run


def rows_by_geoopt(table, pairs):
    import geoopt
    import torch

    ball, batches = geoopt.PoincareBall(), list(torch.tensor(pairs))
    weight = geoopt.ManifoldParameter(torch.tensor(table), ball)
    optimizer = geoopt.optim.SparseRiemannianAdam([weight], 1e-3)

    def run():
        for rows in batches:
            optimizer.zero_grad()
            x = torch.nn.functional.embedding(rows, weight, sparse=True)
            (ball.dist(x[0], x[1]) ** 2).sum().backward()
            optimizer.step()
        return weight[0].detach().numpy()

    return run


def embedding_rows(quick):
    rng = np.random.default_rng(0)
    for count in [100] if quick else [10_000, 1_000_000, 10_000_000]:
        table = rng.standard_normal((count, 16), "float32") / 16
        pairs = rng.integers(count, size=(STEPS, 2, 8 if quick else 512))
        calls = {"riemax": rows_by_riemax(table, pairs)}
        calls |= {"geoopt": rows_by_geoopt(table, pairs)} if installed("geoopt") else {}
        times = race(calls, 1 if quick else 5)
        ours, theirs = times["riemax"], times["geoopt"].seconds / STEPS if "geoopt" in times else None
        assert np.linalg.norm(ours.answer) < 1
        yield Line(f"{count:,} rows", ours.seconds / STEPS, ours.first, "Geoopt", theirs)
