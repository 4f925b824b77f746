"""Wherever Pymanopt has the same geometry, the two libraries agree on the same points."""

import jax
import numpy as np
import pytest

import riemax as rx
from tests.manifolds.cases import TALL, gaussian

peer = pytest.importorskip("pymanopt.manifolds")

ALL = "project retract gradient hessian exp log dist"


def without(*names):
    return " ".join(name for name in ALL.split() if name not in names)


# What is left out Pymanopt lacks, defines otherwise, or gets wrong.
PAIRS = {
    "euclidean": (rx.Euclidean(2, 3), peer.Euclidean(2, 3), ALL),
    "euclidean-complex": (rx.Euclidean(3, dtype=complex), peer.ComplexEuclidean(3), ALL),
    "symmetric": (rx.Symmetric(3), peer.Symmetric(3), ALL),
    "skew-symmetric": (rx.SkewSymmetric(3), peer.SkewSymmetric(3), ALL),
    "sphere": (rx.Sphere(5), peer.Sphere(5), ALL),
    "subspace-sphere": (rx.SubspaceSphere(TALL), peer.SphereSubspaceIntersection(TALL), ALL),
    "complement-sphere": (
        rx.SubspaceSphere(TALL[:, :2], complement=True),
        peer.SphereSubspaceComplementIntersection(TALL[:, :2]),
        ALL,
    ),
    "oblique": (rx.Oblique(5, 2), peer.Oblique(5, 2), ALL),
    "circle": (rx.ComplexCircle(3), peer.ComplexCircle(3), without("exp")),
    "stiefel": (rx.Stiefel(5, 2), peer.Stiefel(5, 2), without("log", "dist")),
    "stiefel-polar": (rx.Stiefel(5, 2, retraction="polar"), peer.Stiefel(5, 2, retraction="polar"), "retract"),
    "grassmann": (rx.Grassmann(5, 2, retraction="polar"), peer.Grassmann(5, 2), ALL),
    "grassmann-complex": (rx.Grassmann(5, 2, retraction="polar", dtype=complex), peer.ComplexGrassmann(5, 2), ALL),
    "rotations": (rx.SpecialOrthogonal(3), peer.SpecialOrthogonalGroup(3), ALL),
    "unitary": (rx.Unitary(3), peer.UnitaryGroup(3), without("project", "gradient")),
    "spd": (rx.SPD(3), peer.SymmetricPositiveDefinite(3), ALL),
    "spd-complex": (rx.SPD(3, dtype=complex), peer.HermitianPositiveDefinite(3), ALL),
    "spd-unit-determinant": (
        rx.SPD(3, unit_determinant=True, dtype=complex),
        peer.SpecialHermitianPositiveDefinite(3),
        without("hessian"),
    ),
    "psd": (rx.FixedRankPSD(5, 2), peer.PSDFixedRank(5, 2), ALL),
    "psd-complex": (rx.FixedRankPSD(5, 2, dtype=complex), peer.PSDFixedRankComplex(5, 2), ALL),
    "elliptope": (rx.Elliptope(5, 3), peer.Elliptope(5, 3), "retract gradient"),
    "positive": (rx.Positive(2, 3), peer.Positive(2, 3), without("retract")),
    "poincare-ball": (rx.PoincareBall(5), peer.PoincareBall(5), ALL),
    "power": (rx.Power(rx.Stiefel(5, 2), 2), peer.Stiefel(5, 2, k=2), without("log", "dist")),
}


@jax.jit
def hessian(manifold, x, g, dg, v):
    return manifold.hessian_at(x, g)(v, dg)


@pytest.mark.parametrize("name", PAIRS)
def test_same_geometry(name):
    ours, theirs, shared = PAIRS[name]
    # Pymanopt draws from NumPy's global generator.
    np.random.seed(0)
    x, y = theirs.random_point(), theirs.random_point()
    g, dg, a = (gaussian(seed, x) for seed in range(3))
    if name.startswith(("grassmann", "psd", "elliptope")):
        # The gradient of a cost that respects the quotient.
        g = (g @ g.conj().T) @ x
    # On a group, Pymanopt holds the tangent vector x @ omega as omega.
    lift = (lambda omega: x @ omega) if name in ("rotations", "unitary") else (lambda v: v)
    v = np.asarray(ours.project(x, a / 4))
    w = x.conj().T @ v if name in ("rotations", "unitary") else v
    point = (lambda p: p @ p.conj().T) if name.startswith("grassmann") else (lambda p: p)
    results = {
        "project": lambda: (v, lift(theirs.projection(x, a / 4))),
        "retract": lambda: (point(np.asarray(ours.retract(x, v))), point(theirs.retraction(x, w))),
        "gradient": lambda: (ours.egrad_to_rgrad(x, g), lift(theirs.euclidean_to_riemannian_gradient(x, g))),
        "hessian": lambda: (hessian(ours, x, g, dg, v), lift(theirs.euclidean_to_riemannian_hessian(x, g, dg, w))),
        "exp": lambda: (point(np.asarray(ours.exp(x, v))), point(theirs.exp(x, w))),
        "log": lambda: (ours.log(x, y), lift(theirs.log(x, y))),
        "dist": lambda: (ours.dist(x, y), theirs.dist(x, y)),
    }
    # Pymanopt counts the diagonal of a Hermitian matrix twice.
    assert ours.dim == theirs.dim - 3 * (name.startswith("spd") and np.iscomplexobj(x))
    np.testing.assert_allclose(ours.inner(x, v, v), theirs.inner_product(x, w, w), rtol=1e-12)
    for operation in shared.split():
        np.testing.assert_allclose(*results[operation](), atol=1e-11, rtol=0, err_msg=operation)


def test_same_fixed_rank_geometry():
    """The two hold points and tangent vectors differently, so compare the matrices that those stand for."""
    ours, theirs = rx.FixedRank(5, 4, 2), peer.FixedRankEmbedded(5, 4, 2)
    np.random.seed(0)
    p, q = theirs.random_point(), theirs.random_point()
    x, y = ((u, np.diag(s), vt.T) for u, s, vt in (p, q))
    velocity = lambda x, v: v[0] @ x[1] @ x[2].T + x[0] @ v[1] @ x[2].T + x[0] @ x[1] @ v[2].T
    dense = lambda p, w: np.linalg.multi_dot([*theirs.embedding(p, w)[:2], theirs.embedding(p, w)[2].T])
    g = gaussian(0, np.zeros((5, 4)))
    v = jax.device_get(ours.egrad_to_rgrad(x, (g @ x[2] @ x[1].T, x[0].T @ g @ x[2], g.T @ x[0] @ x[1])))
    w = theirs.projection(p, g)
    assert ours.dim == theirs.dim
    np.testing.assert_allclose(velocity(x, v), dense(p, w), atol=1e-12)
    np.testing.assert_allclose(ours.norm(x, v), theirs.norm(p, w), rtol=1e-12)
    moved = jax.device_get(ours.transport(x, y, v))
    np.testing.assert_allclose(velocity(y, moved), dense(q, theirs.transport(p, q, w)), atol=1e-12)
    a = gaussian(1, x)
    np.testing.assert_allclose(velocity(x, jax.device_get(ours.project(x, a))), velocity(x, a), atol=1e-12)
