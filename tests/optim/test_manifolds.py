"""The optimizers on every manifold."""

import chex
import jax
import numpy as np
import optax
import pytest
import scipy.sparse.csgraph

import riemax as rx
from tests.manifolds.cases import gaussian
from tests.optim.support import MANIFOLDS, descend, single

STEPS = 400
SCHEDULE = optax.cosine_decay_schedule(0.03, STEPS)
# One case of each class: the last, which is often the complex one. Other tests cover real spheres and frames.
NAMES = [*{type(case.manifold): name for name, case in MANIFOLDS.items()}.values(), "fixed-rank"]


def train(name, make):
    """Steps in float32 towards a target half a unit away. The last point must be the target, and on the manifold."""
    case, manifold = MANIFOLDS[name], single(MANIFOLDS[name].manifold)

    @jax.jit
    def program(key):
        target = manifold.random_point(key, "float32")
        v = manifold.project(target, gaussian(0, target))
        start = manifold.retract(target, jax.tree.map(lambda a: 0.5 * a / manifold.norm(target, v), v))
        x, state = descend(make(manifold), lambda x: case.cost(x, target), start, STEPS)
        return x, state, manifold.contains(x), [abs(case.embed(y) - case.embed(target)).max() for y in (start, x)]

    x, state, inside, (before, after) = jax.device_get(program(jax.random.key(0)))
    assert inside and after < 1e-3 * before
    return x, state


@pytest.mark.parametrize("name", dict.fromkeys(NAMES))
@pytest.mark.gpu
def test_adam_reaches_the_target(name):
    x, state = train(name, lambda manifold: rx.optim.adam(SCHEDULE, manifold=manifold))
    chex.assert_trees_all_equal_shapes_and_dtypes(x, state.mu)


@pytest.mark.parametrize("name", ["fixed-rank-complex", "hyperboloid"])
def test_lifted_optimizer_reaches_the_target(name):
    train(name, lambda manifold: rx.optim.riemannian(optax.adam(SCHEDULE), manifold))


@pytest.mark.delicate
@pytest.mark.parametrize(
    ("space", "reach"),
    [(rx.Hyperboloid(4), 15.9), (rx.Hyperboloid(4, retraction="exp"), 15.9), (rx.PoincareBall(3), 14.5)],
    ids=["asinh", "exp", "ball"],
)
def test_a_tree_too_large_for_float32_stops_at_the_farthest_points(space, reach):
    children = np.arange(1, 15)
    edges = scipy.sparse.coo_array((np.full(14, 8.0), (children, (children - 1) // 2)), (15, 15))
    pairs, table = np.triu_indices(15, 1), rx.Power(space, 15)
    lengths = scipy.sparse.csgraph.shortest_path(edges.tocsr(), directed=False)[pairs].astype("float32")
    stress = lambda x: ((jax.vmap(space.dist)(x[pairs[0]], x[pairs[1]]) - lengths) ** 2).mean()
    start = table.random_point(jax.random.key(0), "float32")
    fit = lambda rate: descend(rx.optim.adam(rate, manifold=table), stress, start, 2000)[0]
    for x in jax.jit(jax.vmap(fit))(np.float32([0.03, 3, 300])):
        assert table.contains(x)
        x = np.asarray(x, float)
        depths = np.arccosh(x[:, 0]) if space.n == 4 else 2 * np.arctanh(np.linalg.norm(x, axis=1))
        assert depths.max() == pytest.approx(reach, abs=0.4)  # The last ulp of a norm moves the rim.


@pytest.mark.parametrize(
    ("manifold", "opt"),
    [
        (rx.Simplex(6), lambda m: rx.optim.adam(0.3, manifold=m)),
        (rx.Positive(6, retraction="exp"), lambda m: rx.optim.sgd(100.0, manifold=m)),
        pytest.param(rx.Simplex(6), lambda m: rx.optim.riemannian(optax.lion(0.3), m), marks=pytest.mark.slow),
        pytest.param(rx.DoublyStochastic(6), lambda m: rx.optim.adam(0.3, manifold=m), marks=pytest.mark.slow),
    ],
)
def test_entries_that_plunge_stay_positive(manifold, opt, dtype):
    """The minimum of a linear cost is on the boundary, and one step can shrink an entry by more than 1 / eps."""
    opt, x = opt(manifold), manifold.random_point(jax.random.key(0), dtype)
    prices = jax.random.uniform(jax.random.key(1), x.shape, dtype, 1, 3)

    def step(carry, _):
        updates, state = opt.update(prices, carry[1], carry[0])
        y = optax.apply_updates(carry[0], updates)
        return (y, state), manifold.contains(y)

    (y, _), inside = jax.lax.scan(step, (x, opt.init(x)), length=100)
    assert inside.all() and (prices * y).sum() < (prices * x).sum()
