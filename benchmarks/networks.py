"""A small transformer and a small convolutional net, on data that ship with Python and scikit-learn."""

from pydoc_data.topics import topics
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

WIDTH, HEADS, LAYERS, CONTEXT = 64, 4, 2, 32


class Transformer(nn.Module):
    letters: int

    @nn.compact
    def __call__(self, text):
        x = nn.Embed(self.letters, WIDTH)(text) + nn.Embed(CONTEXT, WIDTH)(jnp.arange(CONTEXT))
        for _ in range(LAYERS):
            x += nn.MultiHeadAttention(HEADS)(nn.LayerNorm()(x), mask=nn.make_causal_mask(text))
            x += nn.Dense(WIDTH)(nn.gelu(nn.Dense(4 * WIDTH)(nn.LayerNorm()(x))))
        return nn.Dense(self.letters, name="last")(nn.LayerNorm()(x))


class ConvolutionalNet(nn.Module):
    @nn.compact
    def __call__(self, x):
        for channels in (16, 32):
            x = nn.max_pool(nn.relu(nn.Conv(channels, (3, 3))(x)), (2, 2), (2, 2))
        return nn.Dense(10, name="last")(nn.relu(nn.Dense(64)(x.reshape(len(x), -1))))


class Task(NamedTuple):
    model: Any
    train: tuple
    validation: tuple
    batch: int
    steps: int

    def batches(self, seed):
        rng = np.random.default_rng(seed)
        for _ in range(self.steps):
            chosen = rng.integers(len(self.train[0]), size=self.batch)
            yield tuple(part[chosen] for part in self.train)

    def loss(self, params, inputs, labels):
        return optax.softmax_cross_entropy_with_integer_labels(self.model.apply(params, inputs), labels).mean()

    def accuracy(self, params, inputs, labels):
        return jnp.mean(self.model.apply(params, inputs).argmax(-1) == labels)

    def start(self, seed):
        return jax.jit(self.model.init)(jax.random.key(seed), self.train[0][:1])


def python_manual():
    """Predict the next character of Python's help topics. Every tenth passage is held out."""
    paragraphs = dict.fromkeys(" ".join(part.split()) for topic in topics.values() for part in topic.split("\n\n"))
    letters, text = np.unique(list("\n".join(paragraphs).encode("ascii", "ignore")), return_inverse=True)
    passages = text[: len(text) // 512 * 512].reshape(-1, 512).astype("int32")
    held_out = np.arange(len(passages)) % 10 == 0

    def windows(passages, stride):
        found = np.lib.stride_tricks.sliding_window_view(passages, CONTEXT + 1, axis=1)[:, ::stride]
        found = found.reshape(-1, CONTEXT + 1)
        return found[:, :-1], found[:, 1:]

    train, validation = windows(passages[~held_out], 4), windows(passages[held_out], CONTEXT)
    return Task(Transformer(len(letters)), train, validation, batch=16, steps=4000)


def digits():
    images, labels = load_digits(return_X_y=True)
    data = (images / 16).astype("float32").reshape(-1, 8, 8, 1), labels
    validation, train = np.split(np.random.default_rng(0).permutation(len(labels)), [450])
    pick = lambda rows: tuple(part[rows] for part in data)
    return Task(ConvolutionalNet(), pick(train), pick(validation), batch=64, steps=500)
