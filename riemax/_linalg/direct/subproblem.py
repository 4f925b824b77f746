"""The minimiser of `x'Ax / 2 + b'x` where `x'Mx` is 1, or at most 1, by sparse factorisations.

Moré and Sorensen, Computing a trust region step (1983). Let `H = A - shift M` be definite, and
`p = -H^-1 b`. For the ball let the shift be at most 0. Then every feasible x has

    value(x) - optimum <= (x - p)' H (x - p) / 2 + |shift| |1 - x'Mx| / 2.

Each round moves p onto the sphere, and stops if that gap is small. Otherwise it moves the shift
towards the root of `|p| = 1`, as far as the spectrum allows.
"""

from typing import NamedTuple

import numpy as np

from riemax._linalg.direct.pencil import Pencil, Shifted, length, normalized

ROUNDINGS = 8  # The gap that a search can always reach, over the rounding error of the value.


class Answer(NamedTuple):
    x: np.ndarray
    on_boundary: bool
    shifted: Shifted  # Its factor is the certificate.
    tolerance: float  # The gap that counts as closed.
    closed: bool


def objective(pencil: Pencil, b: np.ndarray, x: np.ndarray) -> float:
    return x @ (pencil.a @ x / 2 + b)


def duality_gap(here: Shifted, b: np.ndarray, x: np.ndarray) -> float:
    """The bound above, with what rounding and the factor's margin add to it."""
    residual = here.matrix @ x + b
    slack = abs(here.shift * (1 - x @ (here.pencil.m @ x)))
    return (abs(residual @ here.solve(residual)) + slack) / 2 + here.rounding(x)


def solve_by_factors(
    pencil: Pencil, b: np.ndarray, guess: float, ball: bool, tol: float
) -> Answer | None:
    """Close the gap to `tol` times the optimum itself, or to rounding. `guess` is the first shift.

    The answer is `None` if no shift gave a definite matrix.
    """
    ceiling = 0 if ball else np.inf
    answer, here = None, pencil.definite_near(min(guess, ceiling))
    while here is not None:
        p = -here.solve(b)
        answer = _best_point(here, b, p, ball, tol)
        if answer.closed:
            break
        shift = min(_secular_root(here, p), ceiling)
        if shift > here.shift:
            shift = min(shift, here.lowest.safe_shift)
        if shift == here.shift:
            break
        here = pencil.definite_near(shift, here)
    return answer


def _best_point(here: Shifted, b: np.ndarray, p: np.ndarray, ball: bool, tol: float) -> Answer:
    """Of p itself, and of the points where two lines through it meet the sphere.

    One line follows p as the shift moves. The other, for the hard case, is the lowest eigenvector.
    """
    m = here.pencil.m
    is_inside = length(p, m) <= 1
    if ball and is_inside and here.shift == 0:
        return Answer(p, False, here, duality_gap(here, b, p), closed=True)

    def judge(x: np.ndarray, on_boundary: bool, rounding: float = 0) -> tuple[float, Answer]:
        gap, rounding = duality_gap(here, b, x), max(here.rounding(x), rounding)
        tolerance = tol * abs(objective(here.pencil, b, x)) + ROUNDINGS * rounding
        return gap, Answer(x, on_boundary, here, tolerance, gap <= tolerance)

    points = [judge(_onto_sphere(p, here.invert(normalized(p, m)), m), True)] if p.any() else []
    if is_inside and not (points and points[0][1].closed):
        points.append(judge(_onto_sphere(p, here.lowest.vector, m), True))
    # A matrix that is singular to rounding leaves an interior solution where it is.
    if ball and is_inside and here.lowest.value >= -2 * here.lowest.resolution:
        gap, interior = judge(p, False, here.lowest.resolution)
        no_multiplier = abs(here.shift) <= 4 * interior.tolerance
        if no_multiplier and gap <= 2 * min(gap for gap, _ in points):
            return interior
    return min(points, key=lambda point: point[0])[1]


def _onto_sphere(p: np.ndarray, direction: np.ndarray, m: object) -> np.ndarray:
    """The nearer point where the line meets it. If it misses, p is scaled."""
    size = length(p, m)
    if size > 2:
        return p / size
    unit = normalized(direction, m)
    along, room = p @ (m @ unit), 1 - size**2
    if along**2 + room <= 0:
        return p / size
    step = room / (along + np.copysign(np.sqrt(along**2 + room), along))
    return normalized(p + step * unit, m)


def _secular_root(here: Shifted, p: np.ndarray) -> float:
    """The shift at which p has length 1, to judge by its Krylov space.

    At `shift + s` the point is `(I - s K)^-1 p`. With one Lanczos vector for K, this is Newton's
    step of Moré and Sorensen. With more it is a Padé approximant of higher order.
    """
    if not p.any():
        return np.inf
    ritz = here.ritz(p)
    distances = 1 / np.maximum(ritz.values, np.finfo(float).eps * ritz.values[-1])
    weights = abs(ritz.coordinates[0]) * length(p, here.pencil.m) * distances

    # The length is that of `weights / (distances - s)`. Bisect until the bracket has no middle.
    low, high = distances[-1] - weights.sum(), distances[-1]
    while low < (middle := (low + high) / 2) < high:
        too_long = np.linalg.norm(weights / (distances - middle)) > 1
        low, high = (low, middle) if too_long else (middle, high)
        if high - low <= np.spacing(abs(here.shift)):
            break
    return here.shift + low
