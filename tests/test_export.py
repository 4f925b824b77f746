"""Everything lowers for CUDA with no host callback, no double precision and no product of reduced precision."""

import re

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import riemax as rx
from riemax.subproblem._methods.base import Method
from tests.fixtures import cases
from tests.manifolds.cases import RETRACTIONS
from tests.optim.support import MANIFOLDS, equations, single

KEY = jax.eval_shape(jax.random.key, 0)
N = 6
MATRIX, VECTOR = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(N, N), (N,)])


def is_double(aval):
    """Python's numbers are weak scalars, which take the precision of the arrays that they meet."""
    return str(getattr(aval, "dtype", "")) in ("float64", "complex128") and not (aval.weak_type and aval.ndim == 0)


def faults(fn, *args):
    """What in the program for CUDA would make it slow or wrong. The tests run with float64 on, so leaks show."""
    fn, found = jax.jit(fn), set()
    for equation in equations(fn.trace(*args).jaxpr.jaxpr, on_cpu=False):
        where = f"{equation.primitive} at {jax.extend.source_info_util.summarize(equation.source_info)}"
        if re.search("callback|debug_print", equation.primitive.name):
            return {f"callback: {where}"}
        # For free leaves, optax computes its bias correction as one number of the default precision.
        if any(is_double(var.aval) and (var.aval.ndim or "/optax/" not in where) for var in equation.outvars):
            found.add(f"float64: {where}")
    # The lowered text, since lowering adds products of its own.
    text = jax.export.export(fn, platforms=["cuda"])(*args).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*x(?:complex<)?f32>.*", text)
    return found | {f"precision: {line}" for line in products if line.count("HIGHEST") != 2}


def point(manifold):
    return jax.eval_shape(lambda key: manifold.random_point(key, "float32"), KEY)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("fault", "fn"),
    [
        ("callback", lambda v: jax.pure_callback(np.sin, v, v)),
        ("callback", lambda v: jax.debug.print("{}", v)),
        ("float64", lambda v: (v.astype(float) * np.ones(N)).astype(v.dtype)),
        ("float64", lambda v: v * jnp.full(N, 0.5)),
        ("precision", lambda v: v @ v),
        ("precision", lambda v: jnp.matmul(*[jax.lax.complex(v, v)] * 2, precision="high")),
    ],
)
def test_each_fault_is_seen_inside_a_loop(fault, fn):
    found = faults(lambda a: jax.lax.map(fn, a), MATRIX)
    assert {line.split(":")[0] for line in found} == {fault}


def test_every_manifold_has_a_case():
    assert {type(case.manifold) for case in MANIFOLDS.values()} >= {*cases.public_classes(rx, rx.Manifold).values()}


@pytest.mark.parametrize("name", MANIFOLDS)
def test_manifold(name):
    case = MANIFOLDS[name]
    manifolds = single([case.manifold, *(other for base, other, _ in RETRACTIONS.values() if base == name)])

    def operations(key, x, y, v):
        m = manifolds[0]
        cost = lambda x: sum(jnp.sum(abs(leaf) ** 2) for leaf in jax.tree.leaves(x))
        return (
            [m.random_point(key, "float32"), m.random_tangent(key, x), m.nearest(y), m.contains(x)],
            [m.inner(x, v, v), m.norm(x, v), m.project(x, v), m.transport(x, y, v), m.connection(x, v, v, v)],
            [rx.grad(cost, m)(x), rx.hvp(cost, m)(x, v), [other.retract(x, v) for other in manifolds]],
            m.exp(x, v) if "exp" in case.formulas else None,
            (m.log(x, y), m.dist(x, y)) if "log" in case.formulas else None,
            m.parallel_transport(x, y, v) if "parallel" in case.formulas else None,
        )

    assert not faults(operations, KEY, *[point(manifolds[0])] * 3)


SOLVERS = {name: kind() for name, kind in cases.SOLVERS.items()} | {
    name: rx.GradientDescent(line_search=getattr(rx, name)(*args))
    for name, args in [
        ("Armijo", ()),
        ("Backtracking", ()),
        ("BarzilaiBorwein", ()),
        ("ExactLineSearch", ()),
        ("FixedStep", (0.1,)),
        ("Wolfe", ()),
    ]
}


@pytest.mark.parametrize("name", SOLVERS)
def test_solver(name):
    assert not faults(lambda x0: cases.solve(SOLVERS[name], x0), point(cases.SPHERE))


def test_derivative_of_a_solve():
    solution = lambda w, x0: rx.minimize(lambda x: jnp.sum(w * x), rx.Sphere(N), x0, history=True).x[0]
    assert not faults(jax.grad(solution), VECTOR, VECTOR)


METHODS = cases.public_classes(rx.subproblem, Method)


@pytest.mark.parametrize("name", METHODS)
def test_subproblem_method(name):
    solve = rx.trs if name == "Augmented" else rx.btrs
    assert not faults(lambda a, b: solve(a, b, method=METHODS[name]()), MATRIX, VECTOR)


def test_preconditioned_subproblem_and_certificate():
    def solve(key, a, b):
        method = rx.subproblem.Reflection(preconditioner=rx.subproblem.sketch(a, 2, key))
        return rx.subproblem.certify(a, b, rx.btrs(a, b, method=method).x)

    assert not faults(solve, KEY, MATRIX, VECTOR)


def test_subproblem_with_a_sparse_matrix():
    """Its fallback on factors is the one call to the host, and an exported program goes without it."""
    a = scipy.sparse.random_array((40, 40), density=0.1, dtype="float32", rng=0)
    assert not faults(lambda b: rx.trs(a + a.T, b), jax.ShapeDtypeStruct((40,), "float32"))


@pytest.mark.quick
def test_batch_of_subproblems_with_a_norm_and_their_derivatives():
    solution = lambda a, b: rx.trs(a, b, norm=a).x[0]
    batch = [jax.ShapeDtypeStruct((3, *array.shape), "float32") for array in (MATRIX, VECTOR)]
    assert not faults(rx.batched(jax.grad(solution, (0, 1)), devices=jax.devices()[:1]), *batch)


OPTIMIZERS = cases.optimizers({"w": rx.Stiefel(N, N), "b": None})
# optax's state holds these coefficients in the precision that they come in.
OPTIMIZERS["muon"] = rx.optim.muon(0.1, np.float32([1.5, -0.5, 0]), manifold={"w": rx.Stiefel(N, N), "b": None})


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizer(name):
    opt, params = OPTIMIZERS[name], {"w": MATRIX, "b": VECTOR}
    assert not faults(lambda grads, params: opt.update(grads, opt.init(params), params), params, params)


@pytest.mark.quick
@pytest.mark.parametrize("shape", [(4096, 8), (4096, 32), (4096, 128), (400,)], ids=str)
@pytest.mark.parametrize("solve", [rx.btrs, rx.trs])
@pytest.mark.usefixtures("without_second_pass")
def test_dense_subproblems_lower_to_what_a_gpu_batches(solve, shape):
    """`make gpu-check` counts the launches of the compiled program. This guards their causes, without CUDA."""
    a, b = (jax.ShapeDtypeStruct(s, "float32") for s in [(*shape, shape[-1]), shape])
    fn = jax.jit(jax.vmap(solve) if len(shape) > 1 else solve)
    text = fn.trace(a, b).lower(lowering_platforms=("cuda",)).as_text()
    platform = r'(?s)"stablehlo.case"\(%c\w*\).*?"stablehlo.case"'  # A constant chooses it, in two steps.
    text = re.sub(platform, "", text, count=1)
    assert not re.search(r"custom_call|stablehlo\.(case|if)\b|xf64>", text)
    # Each loop compares its counter with a constant, so the host never waits.
    counted = (
        r"cond \{\s+(%\w+) = stablehlo.constant dense<(\d+)>.*"
        r"\s+%\w+ = stablehlo.compare +LT, %iterArg\w*, \1,.*\s+stablehlo.return"
    )
    trips = [int(count) for _, count in re.findall(counted, text)]
    assert len(trips) == text.count("stablehlo.while")
    # Three passes of about n trips each, and a few short loops.
    assert sum(trips) <= 20 + 3.5 * shape[-1]


@pytest.mark.parametrize(
    "fn",
    [
        lambda a: rx.least_squares(lambda x: a @ x - 1, rx.Euclidean(40), jnp.zeros(40, a.dtype)).x,
        rx.penalties.Nuclear(1.0).value,
        lambda a: rx.subproblem.sketch(a @ a.T, 3, jax.random.key(0)),
        lambda a: rx.trs(a.T @ a, a[0]),
    ],
    ids=["least_squares", "nuclear", "sketch", "second pass"],
)
def test_a_batch_calls_nothing_that_loops_on_the_host(fn):
    lowered = jax.jit(jax.vmap(fn)).trace(jax.ShapeDtypeStruct((5, 100, 40), "float32"))
    calls = re.findall(r"custom_call @(\w+)", lowered.lower(lowering_platforms=("cuda",)).as_text())
    assert not [name for name in calls if re.search("geqrf|orgqr|gesvd|sytrd", name)]


@jax.custom_jvp
def times(a, x):
    return a @ x


times.defjvp(lambda primals, tangents: (times(*primals), tangents[0] @ primals[1] + primals[0] @ tangents[1]))
FORM = lambda x, a: x @ jax.jit(lambda x: a @ x)(x) + times(a, x) @ x
WITH_PRODUCTS = {
    "cost": lambda a, x: jax.grad(lambda a: rx.minimize(FORM, rx.Sphere(N), x, (a,)).x[0])(a),
    "constraints": lambda a, x: rx.minimize(FORM, rx.Euclidean(N), x, (a,), equalities=lambda x, a: a[:2] @ x),
    "gradient": lambda a, x: rx.minimize(rx.with_gradient(FORM, lambda x, a: a @ x), rx.Sphere(N), x, (a,)),
    "hook": lambda a, x: rx.minimize(FORM, rx.Sphere(N), x, (a,), stop=lambda state: state.x @ a[0] > 0),
    "residual": lambda a, x: rx.least_squares(lambda x: a @ x - 1, rx.Euclidean(N), x),
    "field": lambda a, x: rx.find_zero(lambda x: a @ x - 1, rx.Euclidean(N), x),
    "level set": lambda a, x: rx.minimize(jnp.sum, rx.LevelSet(lambda x, a: x @ a @ x - 1, N, args=(a,), rank=1), x),
    "operator": lambda a, b: rx.btrs(lambda v: a @ v, b),
}


@pytest.mark.parametrize("name", WITH_PRODUCTS)
def test_users_functions_get_full_precision(name):
    assert not faults(WITH_PRODUCTS[name], MATRIX, VECTOR)


@pytest.mark.quick
def test_a_precision_that_the_user_chose_stays():
    solve = lambda cost: lambda a, x: rx.minimize(cost, rx.Sphere(N), x, (a,), atol=1)
    assert faults(solve(lambda x, a: jnp.tanh(jnp.matmul(a, x, precision="high")).sum()), MATRIX, VECTOR)
    cost = lambda x, a: jnp.tanh(a @ x).sum()
    assert not faults(solve(cost), MATRIX, VECTOR)
    with jax.default_matmul_precision("tensorfloat32"):
        assert faults(solve(cost), MATRIX, VECTOR)
