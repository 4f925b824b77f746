"""Row `networks`: how well a network trains when only its optimizer is changed."""

import functools
import statistics
import time

import jax
import numpy as np
import optax

import riemax as rx
from benchmarks import networks
from benchmarks.timing import show

RATE, MATRIX_RATE = (
    3e-3,
    1e-2,
)  # The one that suits optax's AdamW, and that of the optimizers that measure a whole matrix.


def kernels(make):
    """Every kernel but the last layer's. That of a query, key or value maps its first axis to all heads."""

    def manifold(path, leaf):
        layer, name = (key.key for key in path[-2:])
        if name != "kernel" or layer == "last":
            return None
        return rx.optim.Axes(make, 0, None) if layer in ("query", "key", "value") else rx.optim.Axes(make)

    return manifold


STIEFEL, OBLIQUE = kernels(rx.Stiefel), kernels(rx.Oblique)
# A function of the schedule, its first rate, and the manifold.
CONTESTANTS = {
    "optax's AdamW": (optax.adamw, RATE, None),
    "`adamw` on `Stiefel`": (functools.partial(rx.optim.adamw, manifold=STIEFEL), RATE, STIEFEL),
    "`riemannian(optax.adamw)` on `Stiefel`": (
        lambda rate: rx.optim.riemannian(optax.adamw(rate), STIEFEL),
        RATE,
        STIEFEL,
    ),
    "`adamw` on `Oblique`": (functools.partial(rx.optim.adamw, manifold=OBLIQUE), RATE, OBLIQUE),
    "optax's Muon": (optax.contrib.muon, MATRIX_RATE, None),
    "`muon` on `Stiefel`": (functools.partial(rx.optim.muon, manifold=STIEFEL), MATRIX_RATE, STIEFEL),
    "`hyperball` with Adam": (functools.partial(rx.optim.hyperball, optax.scale_by_adam()), MATRIX_RATE, None),
}


def train(task, make, rate, manifold, seeds):
    """The mean validation loss and accuracy, and the median seconds of a whole step."""
    optimizer = make(optax.cosine_decay_schedule(rate, task.steps))

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, batch):
        updates, state = optimizer.update(jax.grad(task.loss)(params, *batch), state, params)
        return optax.apply_updates(params, updates), state

    score = jax.jit(lambda params, *data: (task.loss(params, *data), task.accuracy(params, *data)))
    scores, seconds = [], []
    for seed in seeds:
        params = rx.optim.nearest(task.start(seed), manifold)
        state = optimizer.init(params)
        for batch in task.batches(seed):
            start = time.perf_counter()
            params, state = jax.block_until_ready(step(params, state, batch))
            seconds.append(time.perf_counter() - start)
        scores.append(score(params, *task.validation))
    return *np.mean(scores, axis=0), statistics.median(seconds)


def rows(quick):
    text, images, seeds = networks.python_manual(), networks.digits(), range(1 if quick else 3)
    yield "Optimizer", "Transformer's loss", "Its step", "Net's accuracy", "Its step"
    for name in list(CONTESTANTS)[1:2] if quick else CONTESTANTS:
        (loss, _, one), (_, accuracy, other) = (
            train(task._replace(steps=2) if quick else task, *CONTESTANTS[name], seeds) for task in (text, images)
        )
        yield name, f"{loss:.3f}", show(one), f"{accuracy:.1%}", show(other)
