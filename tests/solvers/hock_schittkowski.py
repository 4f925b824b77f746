"""Problems from Hock and Schittkowski, Test examples for nonlinear programming codes (1981), by their numbers.

Each function takes the entries of x. As in the book, an inequality is at least 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, log, sin

ROOT2, INF = 2**0.5, np.inf


class Problem(NamedTuple):
    start: tuple
    minimum: float
    f: Callable
    h: Callable | None = None
    g: Callable | None = None
    lower: object = -INF
    upper: object = INF

    @property
    def x0(self):
        return np.array(self.start, float)

    def cost(self, x):
        return self.f(*x)

    def equalities(self, x):
        return jnp.stack(self.h(*x)) if self.h else x[:0]

    def inequalities(self, x):
        """At most 0, and with the bounds."""
        lower, upper = (np.broadcast_to(np.asarray(bound, x.dtype), x.shape) for bound in (self.lower, self.upper))
        general = -jnp.stack(self.g(*x)) if self.g else x[:0]
        return jnp.concatenate([general, (lower - x)[lower > -INF], (x - upper)[upper < INF]])


def rosenbrock(a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def three_spheres(a, b, c, d, e):
    return [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]


PROBLEMS = {
    1: Problem((-2, 1), 0, rosenbrock, lower=(-INF, -1.5)),
    3: Problem((10, 1), 0, lambda a, b: b + 1e-5 * (b - a) ** 2, lower=(-INF, 0)),
    4: Problem((1.125, 0.125), 8 / 3, lambda a, b: (a + 1) ** 3 / 3 + b, lower=(1, 0)),
    5: Problem(
        (0, 0),
        -(3**0.5) / 2 - np.pi / 3,
        lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1,
        lower=(-1.5, -3),
        upper=(4, 3),
    ),
    6: Problem((-1.2, 1), 0, lambda a, b: (1 - a) ** 2, h=lambda a, b: [10 * (b - a**2)]),
    7: Problem((2, 2), -(3**0.5), lambda a, b: log(1 + a**2) - b, h=lambda a, b: [(1 + a**2) ** 2 + b**2 - 4]),
    8: Problem((2, 1), -1, lambda a, b: 0 * a - 1, h=lambda a, b: [a**2 + b**2 - 25, a * b - 9]),
    9: Problem((0, 0), -0.5, lambda a, b: sin(np.pi * a / 12) * cos(np.pi * b / 16), h=lambda a, b: [4 * a - 3 * b]),
    10: Problem((-10, 10), -1, lambda a, b: a - b, g=lambda a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    11: Problem((4.9, 0.1), -8.498464223, lambda a, b: (a - 5) ** 2 + b**2 - 25, g=lambda a, b: [b - a**2]),
    12: Problem(
        (0, 0), -30, lambda a, b: a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, g=lambda a, b: [25 - 4 * a**2 - b**2]
    ),
    14: Problem(
        (2, 2),
        9 - 2.875 * 7**0.5,
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        h=lambda a, b: [a - 2 * b + 1],
        g=lambda a, b: [1 - a**2 / 4 - b**2],
    ),
    18: Problem(
        (2, 2), 5, lambda a, b: a**2 / 100 + b**2, g=lambda a, b: [a * b - 25, a**2 + b**2 - 25], lower=(2, 0), upper=50
    ),
    19: Problem(
        (20.1, 5.84),
        -6961.81388,
        lambda a, b: (a - 10) ** 3 + (b - 20) ** 3,
        g=lambda a, b: [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2],
        lower=(13, 0),
        upper=100,
    ),
    21: Problem(
        (-1, -1),
        -99.96,
        lambda a, b: a**2 / 100 + b**2 - 100,
        g=lambda a, b: [10 * a - b - 10],
        lower=(2, -50),
        upper=50,
    ),
    24: Problem(
        (1, 0.5),
        -1,
        lambda a, b: ((a - 3) ** 2 - 9) * b**3 / (27 * 3**0.5),
        g=lambda a, b: [a / 3**0.5 - b, a + 3**0.5 * b, 6 - a - 3**0.5 * b],
        lower=0,
    ),
    26: Problem(
        (-2.6, 2, 2), 0, lambda a, b, c: (a - b) ** 2 + (b - c) ** 4, h=lambda a, b, c: [(1 + b**2) * a + c**4 - 3]
    ),
    27: Problem(
        (2, 2, 2), 0.04, lambda a, b, c: (a - 1) ** 2 / 100 + (b - a**2) ** 2, h=lambda a, b, c: [a + c**2 + 1]
    ),
    29: Problem(
        (1, 1, 1), -16 * ROOT2, lambda a, b, c: -a * b * c, g=lambda a, b, c: [48 - a**2 - 2 * b**2 - 4 * c**2]
    ),
    32: Problem(
        (0.1, 0.7, 0.2),
        1,
        lambda a, b, c: (a + 3 * b + c) ** 2 + 4 * (a - b) ** 2,
        h=lambda a, b, c: [1 - a - b - c],
        g=lambda a, b, c: [6 * b + 4 * c - a**3 - 3],
        lower=0,
    ),
    33: Problem(
        (0, 0, 3),
        ROOT2 - 6,
        lambda a, b, c: (a - 1) * (a - 2) * (a - 3) + c,
        g=lambda a, b, c: [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4],
        lower=0,
        upper=(INF, INF, 5),
    ),
    34: Problem(
        (0, 1.05, 2.9),
        -np.log(np.log(10)),
        lambda a, b, c: -a,
        g=lambda a, b, c: [b - exp(a), c - exp(b)],
        lower=0,
        upper=(100, 100, 10),
    ),
    37: Problem(
        (10, 10, 10),
        -3456,
        lambda a, b, c: -a * b * c,
        g=lambda a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c],
        lower=0,
        upper=42,
    ),
    39: Problem((2, 2, 2, 2), -1, lambda a, b, c, d: -a, h=lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2]),
    40: Problem(
        (0.8, 0.8, 0.8, 0.8),
        -0.25,
        lambda a, b, c, d: -a * b * c * d,
        h=lambda a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b],
    ),
    43: Problem(
        (0, 0, 0, 0),
        -44,
        lambda a, b, c, d: a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        g=lambda a, b, c, d: [
            8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
            10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
            5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
        ],
    ),
    46: Problem(
        (ROOT2 / 2, 1.75, 0.5, 2, 2),
        0,
        lambda a, b, c, d, e: (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
        h=lambda a, b, c, d, e: [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2],
    ),
    61: Problem(
        (0, 0, 0),
        -143.6461422,
        lambda a, b, c: 4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
        h=lambda a, b, c: [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11],
    ),
    64: Problem(
        (1, 1, 1),
        6299.842428,
        lambda a, b, c: 5 * a + 50000 / a + 20 * b + 72000 / b + 10 * c + 144000 / c,
        g=lambda a, b, c: [1 - 4 / a - 32 / b - 120 / c],
        lower=1e-5,
    ),
    71: Problem(
        (1, 5, 5, 1),
        17.0140173,
        lambda a, b, c, d: a * d * (a + b + c) + c,
        h=lambda a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
        g=lambda a, b, c, d: [a * b * c * d - 25],
        lower=1,
        upper=5,
    ),
    74: Problem(
        (0, 0, 0, 0),
        5126.49811,
        lambda a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
        h=lambda a, b, c, d: [
            1000 * sin(-c - 0.25) + 1000 * sin(-d - 0.25) + 894.8 - a,
            1000 * sin(c - 0.25) + 1000 * sin(c - d - 0.25) + 894.8 - b,
            1000 * sin(d - 0.25) + 1000 * sin(d - c - 0.25) + 1294.8,
        ],
        g=lambda a, b, c, d: [d - c + 0.55, c - d + 0.55],
        lower=(0, 0, -0.55, -0.55),
        upper=(1200, 1200, 0.55, 0.55),
    ),
    78: Problem((-2, 1.5, 2, -1, -1), -2.91970041, lambda a, b, c, d, e: a * b * c * d * e, h=three_spheres),
    80: Problem(
        (-2, 2, 2, -1, -1),
        0.0539498478,
        lambda a, b, c, d, e: exp(a * b * c * d * e),
        h=three_spheres,
        lower=(-2.3, -2.3, -3.2, -3.2, -3.2),
        upper=(2.3, 2.3, 3.2, 3.2, 3.2),
    ),
    100: Problem(
        (1, 2, 0, 4, 0, 1, 1),
        680.6300573,
        lambda a, b, c, d, e, f, g: (
            ((a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6)
            + (7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g)
        ),
        g=lambda a, b, c, d, e, f, g: [
            127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
            282 - 7 * a - 3 * b - 10 * c**2 - d + e,
            196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
            -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g,
        ],
    ),
    106: Problem(
        (5000, 5000, 5000, 200, 350, 150, 225, 425),
        7049.24802,  # The book's 7049.3309 is not quite the minimum.
        lambda a, b, c, *_: a + b + c,
        g=lambda a, b, c, d, e, f, g, h: [
            1 - 0.0025 * (d + f),
            1 - 0.0025 * (e + g - d),
            1 - 0.01 * (h - e),
            a * f - 833.33252 * d - 100 * a + 83333.333,
            b * g - 1250 * e - b * d + 1250 * d,
            c * h - 1250000 - c * e + 2500 * e,
        ],
        lower=(100, 1000, 1000, 10, 10, 10, 10, 10),
        upper=(10000, 10000, 10000, 1000, 1000, 1000, 1000, 1000),
    ),
}
