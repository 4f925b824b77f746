"""`make gpu-check`: compile for a T4, print the counts, and fail if a program has what makes a GPU slow.

With `--all` it takes in every manifold and retraction, and not only one of each kind of factorisation.
"""

import contextlib
import functools
import os
import sys

os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")

import jax
import jax.numpy as jnp
import numpy as np
import optax

import riemax as rx
from benchmarks.gpu_schedule import schedule
from riemax._linalg.krylov.lanczos import budget
from riemax._linalg.krylov.tridiagonal import Tridiagonal
from riemax._linalg.trust_region import by_lanczos
from riemax.manifolds._derivatives import hessian
from riemax.solvers._smooth.truncated_cg import truncated_cg
from riemax.solvers._tangent import TangentSpace

BATCH, ROWS = 8, 2000
faults = []


def array(*shape):
    return jax.ShapeDtypeStruct(shape, "float32")


def report(name, found, launches=np.inf, waits=0, entries=np.inf):
    print(f"| {name} | {found.launches} | {found.waits} | {found.temporary_bytes / 1e6:.0f} MB |", flush=True)
    limits = {"launches": launches, "waits": waits, "largest_array": entries}
    faults.extend(f"{name}: {count} over {most}" for count, most in limits.items() if getattr(found, count) > most)
    faults.extend(f"{name}: the host loops over {call}" for call in found.host_loops)
    return found


def check_dense_subproblems():
    """The one wait is to learn whether any instance needs the second pass."""
    most = lambda n: 150 + 28 * n
    for solve in (rx.btrs, rx.trs):
        name = f"`{solve.__name__}`"
        for n in (8, 32, 128):
            report(f"{name}, 4096 of n = {n}", schedule(jax.vmap(solve), array(4096, n, n), array(4096, n)), most(n), 1)
        report(f"{name}, one of n = 400", schedule(solve, array(400, 400), array(400)), most(400), 1)
    shared = schedule(jax.vmap(rx.trs, (None, 0)), array(128, 128), array(4096, 128))
    report("`trs`, 4096 with one matrix of n = 128", shared, most(128), 1, entries=4096 * 128**2 - 1)


def check_inner_loops():
    sphere = rx.Sphere(ROWS)

    def inner_solve(a, x, radius):
        product = hessian(lambda x: x @ a @ x, sphere, x)
        settings = {"target": radius / 2, "lower_target": radius / 4, "max_products": ROWS, "precondition": None}
        return truncated_cg(TangentSpace(sphere, x), a[0], product, radius, grad_norm=a[0, 0], **settings)

    trip = schedule(inner_solve, array(ROWS, ROWS), array(ROWS), array(), one_trip=True)
    report("An inner CG step on a sphere, with its two products", trip, launches=12, waits=1)

    def convergence_check(t, gamma, accuracy, trusting):
        task = by_lanczos._Task(None, gamma, budget(1000), accuracy, ball=False, certify=True, shares_passes=False)
        return by_lanczos._check_residual(task, t, trusting > 0)

    t = jax.eval_shape(lambda: Tridiagonal.empty(ROWS, "float32"))
    check = schedule(convergence_check, t, array(), array(), array())
    report("A convergence check of `Lanczos`, after 16 steps", check, launches=80, waits=6)


def points(manifold, count):
    return jax.eval_shape(rx.Power(manifold, count).random_point, jax.random.key(0))


def step_schedule(opt, params):
    def step(grads, state, params):
        updates, state = opt.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return schedule(step, params, jax.eval_shape(opt.init, params), params)


def check_optimizers():
    stiefel = rx.Stiefel(256, 16)
    lifted = rx.optim.riemannian(optax.sgd(0.1), stiefel)
    for name, opt in (("Adam", rx.optim.adam(0.1, manifold=stiefel)), ("Lifted SGD", lifted)):
        one = report(f"{name} on one Stiefel leaf", step_schedule(opt, [array(256, 16)]), launches=55)
        report(f"{name} on twelve", step_schedule(opt, [array(256, 16)] * 12), launches=2 * one.launches)

    every = manifolds() if "--all" in sys.argv else [*manifolds(), two_equations(), rx.DoublyStochastic(8)]
    opt = rx.optim.adam(0.1, manifold=every)
    report(f"Adam on {len(every)} manifolds", step_schedule(opt, [points(m, 2) for m in every]))


def two_equations():
    return rx.LevelSet(lambda x: jnp.stack([x @ x - 1, x.sum()]), ROWS)


def manifolds():
    """Forty columns are more than cuSOLVER's batched SVD takes."""
    sample = [
        rx.Grassmann(ROWS, 40, retraction="polar"),
        rx.Stiefel(ROWS, 8, retraction="exp"),
        rx.FixedRank(ROWS, ROWS, 8),
    ]
    return [*sample, *tall_manifolds(8), *square_manifolds(40)] if "--all" in sys.argv else sample


def tall_manifolds(p):
    return [
        *(rx.Stiefel(ROWS, p, retraction=retraction) for retraction in ("qr", "polar", "cayley")),
        rx.Stiefel(ROWS, p, metric="canonical"),
        *(kind(ROWS, p) for kind in (rx.Grassmann, rx.Oblique, rx.FixedRankPSD, rx.Elliptope, rx.Positive)),
        *(kind(ROWS) for kind in (rx.Sphere, rx.Projective, rx.ComplexCircle, rx.Simplex)),
        *(kind(ROWS) for kind in (rx.Hyperboloid, rx.PoincareBall)),
        rx.SubspaceSphere(np.eye(ROWS, p, dtype="float32"), complement=True),
        two_equations(),
        rx.Stereographic(ROWS, 0.5),
        rx.AffineSubspace(np.eye(p, ROWS, dtype="float32"), np.ones(p, "float32")),
        *(kind(ROWS, p) for kind in (rx.Spectrahedron, rx.SymplecticStiefel)),
        *(kind((ROWS,) * 3, p) for kind in (rx.Tucker, rx.TensorTrain)),
    ]


def square_manifolds(n):
    return [
        *(rx.SPD(n, metric=metric) for metric in ("affine_invariant", "log_euclidean", "bures_wasserstein")),
        *(rx.SPD(n, retraction=retraction) for retraction in ("exp", "exp_solve")),
        rx.SpecialEuclidean(n, retraction="exp"),
        rx.Orthogonal(n, retraction="polar"),
        rx.Unitary(n, retraction="cayley"),
        rx.GeneralizedGrassmann(2 * n, n, np.eye(2 * n, dtype="float32"), retraction="polar"),
        rx.DoublyStochastic(n),
        rx.Essential(),
    ]


def every_operation(manifold, x, y, v):
    operands = {
        **dict.fromkeys(("norm", "project", "retract", "egrad_to_rgrad", "exp"), (x, v)),
        **dict.fromkeys(("inner", "transport"), (x, y, v)),
        **dict.fromkeys(("log", "dist"), (x, y)),
        **dict.fromkeys(("nearest", "contains"), (v,)),
        "connection": (x, v, v, y),
    }
    results = [manifold.hessian_at(x, y)(v, v)]
    for name, arguments in operands.items():
        with contextlib.suppress(NotImplementedError):
            results.append(getattr(manifold, name)(*arguments))
    return results


def check_operations():
    polar, stack = jax.vmap(rx.Stiefel(1000, 10, retraction="polar").retract), array(1024, 1000, 10)
    report("The polar retraction, 1024 of 1000 by 10", schedule(polar, stack, stack), entries=2 * stack.size)
    nuclear = schedule(rx.penalties.Nuclear(1.0).value, stack)
    report("`Nuclear.value`, 1024 of 1000 by 10", nuclear, waits=np.inf, entries=2 * stack.size)
    fit = lambda a: rx.least_squares(lambda x: jnp.tanh(a @ x) - 1, rx.Euclidean(10), jnp.zeros(10), atol=1e-3)
    report("`least_squares`, 1024 of 1000 by 10", schedule(jax.vmap(fit), stack), waits=np.inf, entries=2 * stack.size)
    dense = schedule(jax.vmap(rx.FixedRank(ROWS, 10, 3).nearest), array(BATCH, ROWS, 10))
    report("`FixedRank.nearest` of tall matrices", dense, waits=np.inf, entries=ROWS**2 - 1)

    for manifold in manifolds():
        stack = points(manifold, BATCH)
        found = schedule(jax.vmap(functools.partial(every_operation, manifold)), stack, stack, stack)
        report(f"Every operation of {BATCH} points of `{manifold}`", found, waits=np.inf, entries=ROWS**2 - 1)


def main():
    print(f"JAX {jax.__version__}\n\n| Work | Launches | Waits | Temporaries |\n|---|---|---|---|")
    for check in (check_dense_subproblems, check_inner_loops, check_optimizers, check_operations):
        check()
    if faults:
        sys.exit("\n".join(faults))


main()
