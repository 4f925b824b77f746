"""NIST's nonlinear regressions, read from the folder of public data."""

import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, pi, sin


def _peaks(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-(((x - b[3]) / b[4]) ** 2)) + b[5] * exp(-(((x - b[6]) / b[7]) ** 2))


def _decays(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _rational(b, x):
    degree = len(b) // 2
    return sum(b[k] * x**k for k in range(degree + 1)) / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))


def _seasons(b, x):
    wave = lambda period, c, s: c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period)
    return b[0] + wave(12, b[1], b[2]) + wave(*b[3:6]) + wave(*b[6:9])


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss1": _peaks,
    "Gauss2": _peaks,
    "Gauss3": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos1": _decays,
    "Lanczos2": _decays,
    "Lanczos3": _decays,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    name: str
    starts: np.ndarray
    certified: np.ndarray
    columns: np.ndarray  # The response, then the predictors.

    def residual(self, b):
        y, *x = self.columns.astype(b.dtype)
        return MODELS[self.name](b, *x) - y

    def cost(self, b):
        return jnp.sum(self.residual(b) ** 2) / 2

    def is_right(self, b):
        """To four digits in every parameter."""
        return np.all(abs(np.asarray(b) / self.certified - 1) <= 1e-4, axis=-1)


def load(data, name):
    lines = (data / "fits" / f"{name}.dat").read_text().splitlines()
    table = np.array([line.split()[2:5] for line in lines[:60] if re.match(r"\s*b\d+ =", line)], float).T
    columns = np.loadtxt(lines[60:]).T
    if name == "Nelson":
        columns[0] = np.log(columns[0])
    return Regression(name, table[:2], table[2], columns)
