"""Draw the pictures of docs/concepts.md."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import riemax as rx

FOLDER = Path(__file__).parent.parent / "docs" / "images"
BLUE, RED, GREEN, GREY = "#3b6fb6", "#c0504d", "#3c8d53", "#777777"
ANGLES = np.linspace(0, 2 * np.pi, 300)
CIRCLE = np.stack([np.cos(ANGLES), np.sin(ANGLES)], axis=1)
MINIMUM = np.array([0.8, 0.6])


def cost(x: jax.Array) -> jax.Array:
    return -4 * x[0] - 3 * x[1]


def stage(ax: Axes, title: str, xlim: tuple[float, float], ylim: tuple[float, float]) -> None:
    ax.plot(*CIRCLE.T, color="black", linewidth=1.5)
    ax.set(title=title, xlim=xlim, ylim=ylim, aspect="equal")
    ax.set_axis_off()


def arrow(ax: Axes, start: ArrayLike, end: ArrayLike, color: str) -> None:
    style = {"arrowstyle": "-|>", "color": color, "linewidth": 2, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", end, start, arrowprops=style)


def tangent() -> Figure:
    circle, x = rx.Sphere(2), jnp.array([0.0, 1.0])
    downhill, step = -0.18 * jax.grad(cost)(x), -0.18 * rx.grad(cost, circle)(x)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for ax, title in [(left, "Project the gradient"), (right, "Step, and retract")]:
        stage(ax, title, (-1.1, 1.4), (-0.08, 1.7))
        ax.plot([-1, 1.3], [1, 1], color=GREY, linewidth=1)
        ax.text(-1, 1.05, "tangent space", color=GREY)
        ax.text(-0.88, 0.3, "manifold")
        ax.plot(*x, "o", color="black", zorder=5)
        ax.text(-0.08, 1.07, "$x$", size=13)
        arrow(ax, x, x + step, BLUE)

    arrow(left, x, x + downhill, RED)
    left.plot(*np.transpose([x + downhill, x + step]), ":", color=GREY)
    left.text(0.05, 1.42, r"$-\nabla f(x)$", color=RED, size=13)
    left.text(0.76, 1.06, r"$-\mathrm{grad}\,f(x)$", color=BLUE, size=13)

    y = circle.retract(x, step)
    right.plot(*np.transpose([(0, 0), x + step]), ":", color=GREY)
    right.plot(0, 0, "+", color=GREY)
    arrow(right, x + step, y, GREEN)
    right.text(0.3, 1.06, "$v$", color=BLUE, size=13)
    right.text(0.72, 1.06, "$x + v$", size=13)
    right.text(0.68, 0.76, "$R_x(v)$", color=GREEN, size=13)
    return figure


def metric() -> Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")

    def draw_balls(ax: Axes, manifold: rx.Manifold, centres: list[ArrayLike], radius: float) -> None:
        for x in map(jnp.array, centres):
            rim = jax.vmap(lambda v, x=x: manifold.exp(x, radius * v / manifold.norm(x, v)))(CIRCLE)
            ax.fill(*rim.T, color=BLUE, alpha=0.35, linewidth=0)
            ax.plot(*x, ".", color="black", markersize=2)

    levels = 2.0 ** np.arange(-2, 3)
    draw_balls(left, rx.Positive(2), [(a, b) for a in levels for b in levels], 0.3)
    left.set(title="Positive(2): all these discs have one radius", xlim=(0, 5.6), ylim=(0, 5.6), aspect="equal")
    left.spines[["top", "right"]].set_visible(False)

    rings = [(0, 1), (1, 6), (2, 18), (3, 54)]  # The distance from the centre, and the number of discs.
    centres = [np.tanh(d / 2) * CIRCLE[i * (len(CIRCLE) - 1) // n] for d, n in rings for i in range(n)]
    stage(right, "PoincareBall(2): so have these", (-1.05, 1.05), (-1.05, 1.05))
    draw_balls(right, rx.PoincareBall(2), centres, 0.42)
    return figure


def path_of(opt: optax.GradientTransformation, project: bool) -> np.ndarray:
    def step(carry: tuple, _: None) -> tuple:
        x, state = carry
        updates, state = opt.update(jax.grad(cost)(x), state, x)
        y = optax.apply_updates(x, updates)
        return (rx.Sphere(2).nearest(y) if project else y, state), x

    start = jnp.array([0.0, 1.0])
    return np.array(jax.lax.scan(step, (start, opt.init(start)), length=500)[1])


def alternatives() -> Figure:
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.5), layout="constrained")
    grid = np.array(np.meshgrid(*2 * [np.linspace(-0.1, 1.35, 600)]))
    for ax, weight, title in zip(axes, (1, 100), ("A weak penalty misses", "A strong penalty is a narrow valley")):
        stage(ax, title, (-0.1, 1.35), (-0.1, 1.35))
        penalized = cost(grid) + weight * (np.sum(grid**2, axis=0) - 1) ** 2
        ax.contour(*grid, penalized, penalized.min() + 0.35 * np.arange(1, 9) - 0.25, colors=BLUE, linewidths=0.7)
        ax.plot(*grid.reshape(2, -1)[:, penalized.argmin()], "o", color=RED, label="where it ends", zorder=5)

    stage(axes[2], "Projected Adam stops short", (-0.1, 1.35), (-0.1, 1.35))
    path = path_of(optax.adam(0.02), project=True)
    axes[2].plot(*path[::4].T, ".", color=BLUE)
    axes[2].plot(*path[-1], "o", color=RED)
    for ax in axes:
        ax.plot(*MINIMUM, "*", color=GREEN, markersize=16, label="the minimum on the circle")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


if __name__ == "__main__":
    for draw in (tangent, metric, alternatives):
        draw().savefig(FOLDER / f"{draw.__name__}.png", dpi=110)
