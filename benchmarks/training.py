"""Row F, and steps for a few rows of an embedding table."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

import riemax as rx
from benchmarks.peak import seconds_for
from benchmarks.timing import Line, installed, race, show

STEPS, RATE = 50, 1e-3


def by_jax(optimizer, xs, gs, steps=STEPS):
    carry = [[jnp.array(x) for x in xs], optimizer.init(xs)]

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(xs, state, gs):
        updates, state = optimizer.update(gs, state, xs)
        return optax.apply_updates(xs, updates), state

    def run():
        for _ in range(steps):
            carry[:] = step(*carry, gs)
        return jnp.array(carry[0][-1])

    return run


def by_torch(name, xs, gs, steps):
    """Geoopt on one of its manifolds, or POGO. Both get tall matrices."""
    import torch

    device = "cpu" if jax.default_backend() == "cpu" else "cuda"
    tall = lambda a: torch.tensor(np.array(a.mT if a.shape[-2] < a.shape[-1] else a, order="C"), device=device)
    if name == "POGO":
        import pogo.base

        weights = [torch.nn.Parameter(tall(x)) for x in xs]
        as_stack = lambda a: a.reshape(-1, *a.shape[-2:])
        optimizer = pogo.POGO(weights, pogo.base.VectorAdam(), RATE, flatten_fn=as_stack, rows=False)
    else:
        import geoopt

        weights = [geoopt.ManifoldParameter(tall(x), getattr(geoopt, name)()) for x in xs]
        optimizer = geoopt.optim.RiemannianAdam(weights, RATE)
    for weight, g in zip(weights, gs):
        weight.grad = tall(g)

    def run():
        for _ in range(steps):
            optimizer.step()
        return weights[-1].ravel()[0].item()

    return run


def layers(quick):
    """For each line, the shapes of its leaves, and the rank of their gradients if that is low."""
    if quick:
        return {"2 layers of 16 by 4": ([(16, 4)] * 2, 2)}
    if jax.default_backend() != "cpu":
        gpt2 = [(768, 2304), (768, 768), (768, 3072), (3072, 768)] * 12
        return {"GPT-2 small": (gpt2, None), "4,096 of 64 by 16": ([(4096, 64, 16)], None)}
    single = [(128, 16), (1024, 64), (768, 768), (768, 3072), (3072, 768)]
    lines = {f"{n} by {p}": ([(n, p)], None) for n, p in single}
    return lines | {"3072 by 768, rank 4": ([(3072, 768)], 4), "12 layers of 256 by 16": ([(256, 16)] * 12, None)}


def row_f(quick):
    axes, rng = rx.optim.Axes(rx.Stiefel, rows=-2), np.random.default_rng(0)
    normal = lambda *shape: jnp.asarray(rng.standard_normal(shape, "float32"))
    for work, (shapes, rank) in layers(quick).items():
        xs = [rx.optim.initializer(axes)(jax.random.key(i), shape, "float32") for i, shape in enumerate(shapes)]
        gs = [normal(s[0], rank) @ normal(rank, s[1]) if rank else normal(*s) for s in shapes]
        is_wide, last = min(shapes[0][-2:]) > 64, shapes[-1]
        steps = 5 if is_wide else STEPS
        optimizers = {
            "riemax": rx.optim.adam(RATE, manifold=axes),
            "optax": optax.adam(RATE),
            "Muon": optax.contrib.muon(RATE, muon_weight_dimension_numbers=optax.contrib.MuonDimensionNumbers(-2, -1)),
        }
        calls = {name: by_jax(optimizer, xs, gs, steps) for name, optimizer in optimizers.items()}
        geoopts = ["EuclideanStiefel", "CanonicalStiefel"][: 1 if is_wide else 2] * installed("geoopt")
        calls |= {name: by_torch(name, xs, gs, steps) for name in geoopts + ["POGO"] * installed("pogo")}
        times = race(calls, 1 if quick else 5)
        x = np.float64(times["riemax"].answer)
        gram = x.mT @ x if last[-2] >= last[-1] else x @ x.mT
        assert abs(gram - np.eye(min(last[-2:]))).max() < 1e-5

        each = {name: timing.seconds / steps for name, timing in times.items()}
        each["Geoopt"] = min(map(each.get, geoopts), default=None)
        # A projection, a retraction and a transport each take two products, at twice float64's rate.
        limit = seconds_for(sum(6 * math.prod(shape) * min(shape[-2:]) for shape in shapes))
        for peer, note in {"Geoopt": f"optax's Adam: {show(each['optax'])}", "POGO": "", "Muon": ""}.items():
            yield Line(work, each["riemax"], times["riemax"].first, peer, each.get(peer), limit if note else None, note)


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
