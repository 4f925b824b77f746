"""Pose graphs: read from g2o files, or simulated."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.spatial.transform import Rotation

import riemax as rx


class Graph(NamedTuple):
    edges: np.ndarray
    measurements: tuple
    rotation_weights: np.ndarray
    translation_weights: np.ndarray
    start: tuple

    @property
    def n(self):
        return len(self.start[0])

    @property
    def manifold(self):
        return rx.Power(rx.SpecialEuclidean(self.start[1].shape[1]), self.n)

    def cost(self, poses):
        return sum(np.sum(np.asarray(part, float) ** 2) for part in residual(poses, *self[:4]))

    def optimize(self, **options):
        weights = {"rotation_weights": self.rotation_weights, "translation_weights": self.translation_weights}
        return rx.applications.optimize_poses(self.edges, self.measurements, self.n, **weights, **options)


def residual(poses, edges, measurements, rotation_weights, translation_weights):
    """As a user would first write it."""
    (r, t), (i, j), (turns, shifts) = poses, edges.T, measurements
    return (
        jnp.sqrt(rotation_weights)[:, None, None] * (r[j] - r[i] @ turns),
        jnp.sqrt(translation_weights)[:, None] * (t[j] - t[i] - jnp.einsum("eab,eb->ea", r[i], shifts)),
    )


def planar(angles):
    return np.moveaxis([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]], -1, 0)


def read_g2o(path):
    """With SE-Sync's isotropic weights, from each edge's information matrix."""
    lines = [line.split() for line in path.read_text().splitlines() if line]
    vertices, table = (np.array([x[1:] for x in lines if x[0].startswith(kind)], float) for kind in ("VERTEX", "EDGE"))
    d, size, freedom = (2, 3, 3) if vertices.shape[1] == 4 else (3, 7, 6)
    as_poses = lambda a: (planar(a[:, 2]) if d == 2 else Rotation.from_quat(a[:, 3:]).as_matrix(), a[:, :d])

    information, (rows, columns) = np.zeros((len(table), freedom, freedom)), np.triu_indices(freedom)
    information[:, rows, columns] = information[:, columns, rows] = table[:, 2 + size :]
    variance = lambda part: np.einsum("eii->e", np.linalg.inv(information[:, part, part]))
    weights = (1 if d == 2 else 1.5) / variance(slice(d, None)), d / variance(slice(d))
    return Graph(table[:, :2].astype(int), as_poses(table[:, 2 : 2 + size]), *weights, as_poses(vertices[:, 1:]))


def simulated(n, d=3, noise=0.01, seed=0):
    """A walk that now and then sees a recent pose again. It starts from the true poses."""
    rng = np.random.default_rng(seed)
    draw = lambda count, size: (
        planar(size * rng.normal(size=count))
        if d == 2
        else Rotation.from_rotvec(size * rng.normal(size=(count, 3))).as_matrix()
    )
    r, t = draw(n, 3), np.cumsum(rng.normal(size=(n, d)), axis=0)
    again = np.arange(5, n, 3)
    i, j = np.r_[np.arange(n - 1), again - rng.integers(2, 6, len(again)), n - 1], np.r_[np.arange(1, n), again, 0]
    turns = r[i].swapaxes(1, 2) @ r[j] @ draw(len(i), noise)
    shifts = np.einsum("eab,ea->eb", r[i], t[j] - t[i]) + noise * rng.normal(size=(len(i), d))
    return Graph(np.stack([i, j], axis=1), (turns, shifts), *rng.uniform(0.5, 2, (2, len(i))), (r, t))


def chained(graph, copies):
    """Copies of a graph, each tied to the one before by its first pose. The optimum is so many times the graph's."""
    d, firsts = graph.start[1].shape[1], graph.n * np.arange(copies)
    repeat = lambda a, *ties: np.concatenate([*[a] * copies, *(ties * (copies - 1))])
    edges = np.concatenate([*(graph.edges + first for first in firsts), np.stack([firsts[:-1], firsts[1:]], axis=1)])
    measurements = repeat(graph.measurements[0], np.eye(d)[None]), repeat(graph.measurements[1], np.zeros((1, d)))
    weights = repeat(graph.rotation_weights, [1.0]), repeat(graph.translation_weights, [1.0])
    return Graph(edges, measurements, *weights, tuple(map(repeat, graph.start)))
