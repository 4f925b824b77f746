"""Every manifold, metric and retraction, each with a problem whose answer is known. A new one needs a line here."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import riemax as rx


def entries(x):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(x)])


def gram(x):
    x = x.reshape(len(x), -1)
    return (x @ x.conj().T).ravel()


def product(x):
    return (x[0] @ x[1] @ x[2].conj().T).ravel()


def tucker(x):
    return jnp.einsum("abc,ia,jb,kc->ijk", x[0], *x[1]).ravel()


def train(x):
    return jnp.einsum("aib,bjc,ckd->ijk", *x).ravel()


class Case(NamedTuple):
    manifold: rx.Manifold
    order: int = 2  # of the retraction
    formulas: str = "exp log parallel"  # `dist` and `geodesic` go with `log`
    embed: Callable = entries  # a vector that is the same for arrays that stand for the same point

    def cost(self, x, target):
        """Smooth, and zero at the point `target` alone."""
        difference = self.embed(x) - self.embed(target)
        weights = np.geomspace(1, 2, len(difference), dtype=difference.real.dtype)
        return jnp.sum(weights * (difference.conj() * difference).real)


def gaussian(seed, like):
    """NumPy arrays shaped like a point, which cost no compilation."""
    rng = np.random.default_rng(seed)

    def draw(leaf):
        parts = rng.normal(size=(2, *leaf.shape))
        return np.asarray(parts[0] + 1j * parts[1] if leaf.dtype.kind == "c" else parts[0], leaf.dtype)

    return jax.tree.map(draw, like)


def torus(x):
    return (jnp.hypot(x[0], x[1]) - 2) ** 2 + x[2] ** 2 - 1


def orthonormality(x):
    return x.T @ x - jnp.eye(x.shape[1], dtype=x.dtype)


def mixed(x):
    return jnp.concatenate([x["shift"], gram(x["parts"][0]), x["parts"][1]])


TALL = np.random.default_rng(0).normal(size=(5, 3))
B = np.eye(5) + TALL @ TALL.T / 3

# One for each geometry, with its default retraction.
CASES = {
    "euclidean": Case(rx.Euclidean(2, 3)),
    "symmetric": Case(rx.Symmetric(3)),
    "skew-hermitian": Case(rx.SkewSymmetric(3, dtype=complex)),
    "sphere": Case(rx.Sphere(5)),
    "sphere-complex": Case(rx.Sphere(3, dtype=complex)),
    "oblique": Case(rx.Oblique(5, 2)),
    "circle": Case(rx.ComplexCircle(3)),
    "projective": Case(rx.Projective(5), embed=gram),
    "projective-complex": Case(rx.Projective(3, dtype=complex), embed=gram),
    "subspace-sphere": Case(rx.SubspaceSphere(TALL)),
    "complement-sphere": Case(rx.SubspaceSphere(TALL[:, :2], complement=True)),
    "stiefel": Case(rx.Stiefel(5, 2), 1, "exp log"),
    "stiefel-canonical": Case(rx.Stiefel(5, 2, metric="canonical"), 1, "exp log"),
    "stiefel-complex": Case(rx.Stiefel(5, 2, dtype=complex), 1, "exp log"),
    "grassmann": Case(rx.Grassmann(5, 2), embed=gram),
    "grassmann-complex": Case(rx.Grassmann(5, 2, dtype=complex), embed=gram),
    "generalized-stiefel": Case(rx.GeneralizedStiefel(5, 2, B), 1, "exp log"),
    "generalized-grassmann": Case(rx.GeneralizedGrassmann(5, 2, B), embed=gram),
    "orthogonal": Case(rx.Orthogonal(3), 1),
    "rotations": Case(rx.SpecialOrthogonal(3), 1),
    "unitary": Case(rx.Unitary(3), 1),
    "rigid-motions": Case(rx.SpecialEuclidean(3), 1),
    "spd": Case(rx.SPD(3)),
    "spd-complex": Case(rx.SPD(3, dtype=complex)),
    "spd-unit-determinant": Case(rx.SPD(3, unit_determinant=True)),
    "spd-log-euclidean": Case(rx.SPD(3, metric="log_euclidean"), 1),
    "spd-bures-wasserstein": Case(rx.SPD(3, metric="bures_wasserstein"), 1, "exp log"),
    "fixed-rank": Case(rx.FixedRank(5, 4, 2), 2, "", product),
    "fixed-rank-complex": Case(rx.FixedRank(5, 4, 2, dtype=complex), 2, "", product),
    "fixed-rank-psd": Case(rx.FixedRankPSD(5, 2), 2, "exp log", gram),
    "elliptope": Case(rx.Elliptope(5, 3), 2, "exp", gram),
    "positive": Case(rx.Positive(2, 3)),
    "simplex": Case(rx.Simplex(5), 1),
    "doubly-stochastic": Case(rx.DoublyStochastic(3), 1, ""),
    "poincare-ball": Case(rx.PoincareBall(5)),
    "hyperboloid": Case(rx.Hyperboloid(5)),
    "level-set": Case(rx.LevelSet(torus, 3), 2, ""),
    "product": Case(rx.Product({"shift": rx.Euclidean(4), "parts": (rx.Projective(5), rx.Positive(2))}), embed=mixed),
    "power": Case(rx.Power(rx.Sphere(5), 2)),
    "curved-ball": Case(rx.PoincareBall(5, -0.3)),
    "curved-hyperboloid": Case(rx.Hyperboloid(5, -0.3)),
    "stereographic-flat": Case(rx.Stereographic(3, 0)),
    "stereographic": Case(rx.Stereographic(3, 2.0)),
    "affine-complex": Case(rx.AffineSubspace(TALL.T[:2] + 1j * TALL.T[1:], [1, 2j])),
    "affine": Case(rx.AffineSubspace(TALL.T[:2], [1, 2])),
    "spectrahedron-complex": Case(rx.Spectrahedron(4, 2, dtype=complex), 2, "exp log", gram),
    "spectrahedron": Case(rx.Spectrahedron(5, 2), 2, "exp log", gram),
    "essential": Case(rx.Essential(), 2, "exp"),
    "symplectic": Case(rx.SymplecticStiefel(6, 4), 1, ""),
    "scaled-product": Case(rx.Scaled(rx.Product((rx.Hyperboloid(3), rx.Positive(2))), 0.5)),
    "scaled-grassmann": Case(rx.Scaled(rx.Grassmann(5, 2), 1.5), embed=gram),
    "tucker-complex": Case(rx.Tucker((4, 3, 3), 2, dtype=complex), 2, "", tucker),
    "tucker": Case(rx.Tucker((4, 5, 3), (2, 3, 2)), 2, "", tucker),
    "tensor-train-complex": Case(rx.TensorTrain((3, 3, 3), 2, dtype=complex), 2, "", train),
    "tensor-train": Case(rx.TensorTrain((3, 4, 3), 2), 2, "", train),
}

# The other retractions, each with the name of the case that has its geometry.
RETRACTIONS = {
    "sphere-exp": ("sphere", rx.Sphere(5, retraction="exp"), 2),
    "stiefel-polar": ("stiefel", rx.Stiefel(5, 2, retraction="polar"), 2),
    "stiefel-cayley": ("stiefel", rx.Stiefel(5, 2, retraction="cayley"), 1),
    "stiefel-exp": ("stiefel", rx.Stiefel(5, 2, retraction="exp"), 2),
    "stiefel-canonical-cayley": ("stiefel-canonical", rx.Stiefel(5, 2, retraction="cayley", metric="canonical"), 2),
    "stiefel-complex-polar": ("stiefel-complex", rx.Stiefel(5, 2, retraction="polar", dtype=complex), 2),
    "stiefel-complex-cayley": ("stiefel-complex", rx.Stiefel(5, 2, retraction="cayley", dtype=complex), 1),
    "grassmann-polar": ("grassmann", rx.Grassmann(5, 2, retraction="polar"), 2),
    "grassmann-exp": ("grassmann", rx.Grassmann(5, 2, retraction="exp"), 2),
    "generalized-stiefel-polar": ("generalized-stiefel", rx.GeneralizedStiefel(5, 2, B, retraction="polar"), 2),
    "rotations-polar": ("rotations", rx.SpecialOrthogonal(3, retraction="polar"), 2),
    "rotations-cayley": ("rotations", rx.SpecialOrthogonal(3, retraction="cayley"), 2),
    "rotations-exp": ("rotations", rx.SpecialOrthogonal(3, retraction="exp"), 2),
    "orthogonal-givens": ("orthogonal", rx.Orthogonal(3, retraction="givens"), 1),
    "unitary-givens": ("unitary", rx.Unitary(3, retraction="givens"), 1),
    "spd-exp": ("spd", rx.SPD(3, retraction="exp"), 2),
    "spd-exp-solve": ("spd", rx.SPD(3, retraction="exp_solve"), 2),
    "spd-linear": ("spd", rx.SPD(3, retraction="linear"), 1),
    "positive-exp": ("positive", rx.Positive(2, 3, retraction="exp"), 2),
    "hyperboloid-exp": ("hyperboloid", rx.Hyperboloid(5, retraction="exp"), 2),
    "curved-hyperboloid-exp": ("curved-hyperboloid", rx.Hyperboloid(5, -0.3, retraction="exp"), 2),
}
