"""A call depends only on what it is given now, the same computation compiles once, and programs do not pile up."""

import gc
import subprocess
import sys
import types
import weakref
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr, xlogy
from scipy.sparse.linalg import aslinearoperator

import riemax as rx
from riemax._jax import programs

LINE, START = rx.Euclidean(2), np.full(2, 0.5)
TARGET = 1.0


@pytest.fixture
def set_target(monkeypatch):
    """Changes a number in every place from which Python can read one."""

    def set_to(value):
        monkeypatch.setitem(sys.modules, "riemax_test_settings", types.SimpleNamespace(target=value))
        monkeypatch.setitem(globals(), "TARGET", value)
        Config.target = of_function.target = BOX[0] = value
        STEPS[:] = [identity, identity if value == 1 else times_five, lambda t: t]

    return set_to


class Config:
    def read(self):
        return TARGET


def of_function():
    return of_function.target


def of_module():
    import riemax_test_settings

    return riemax_test_settings.target


identity, times_five = lambda t: t, lambda t: 5 * t
BOX, STEPS, CONFIG = np.zeros(1), [], Config()
READERS = {
    "class attribute": lambda: Config.target,
    "function attribute": of_function,
    "method": CONFIG.read,
    "import": of_module,
    "array": lambda: BOX,
    "list": lambda: STEPS[2](STEPS[1](STEPS[0](1.0))),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", READERS)
def test_a_function_is_read_anew(name, set_target):
    cost, product = lambda x: jnp.sum((x - READERS[name]()) ** 2), lambda v: READERS[name]() * v
    for target in (1.0, 5.0, 1.0):
        set_target(target)
        np.testing.assert_allclose(rx.minimize(cost, LINE, START).x, target)
        np.testing.assert_allclose(rx.btrs(product, np.zeros(2)).value, target / 2)


def circle(x):
    return x @ x - TARGET**2


class Circle(rx.Submanifold):
    dim = 1

    def project(self, x, v):
        return v - x * (x @ v) / (x @ x)

    def retract(self, x, v):
        return TARGET * (x + v) / jnp.linalg.norm(x + v)

    def random_point(self, key, dtype=None):
        return self.retract(jax.random.normal(key, (2,), dtype), jnp.zeros(2, dtype))


class Lasso(rx.penalties.Penalty):
    def value(self, x):
        return TARGET * abs(x).sum()

    def prox(self, x, step):
        return x - jnp.clip(x, -step * TARGET, step * TARGET)


class Ring(rx.LevelSet):
    pass


class Stride(rx.Solver):
    def move(self, problem, state, tol):
        return rx.Move(problem.evaluate(state.x - TARGET * state.grad))


class Pace(rx.StepRule):
    def init_memory(self, problem, here):
        return TARGET

    def search(self, line):
        return rx.Search(line.at(line.memory))


def scaled_diagonal(v):
    return TARGET * jnp.arange(1.0, 4) * v


LEVEL_SET, BASIS = rx.LevelSet(circle, 2), np.eye(3)
STRETCHED = rx.MetricSphere(3, lambda x, v: TARGET**2 * v, lambda x, v: v / TARGET**2)
HOLDERS = {
    "level set": lambda: -rx.minimize(lambda x: x[0], LEVEL_SET).value,
    "level set in a product": lambda: jnp.linalg.norm(rx.Product((LEVEL_SET, LINE)).nearest((START, START))[0]),
    "metric": lambda: STRETCHED.norm(BASIS[0], BASIS[1]),
    "own manifold": lambda: -rx.minimize(lambda x: x[0], Circle()).value,
    "own manifold in a batch": lambda: jnp.linalg.norm(jax.vmap(Circle().retract)(BASIS[:2, :2], BASIS[:2, :2])[0]),
    "penalty": lambda: 9 - rx.minimize(lambda x: jnp.sum((x - 9) ** 2) / 2, LINE, START, penalty=Lasso()).x[0],
    "own solver": lambda: -rx.minimize(jnp.sum, LINE, np.zeros(2), solver=Stride(), max_steps=1, atol=0).x[0],
    "own step": lambda: -Stride().step(jnp.sum, LINE, Stride().init(jnp.sum, LINE, np.zeros(2))).x[0],
    "own step rule": lambda: (
        -rx.minimize(jnp.sum, LINE, np.zeros(2), solver=rx.GradientDescent(Pace()), max_steps=1, atol=0).x[0]
    ),
    "own level set": lambda: -rx.minimize(lambda x: x[0], Ring(circle, 2)).value,
    "eigenpairs": lambda: rx.applications.eigenpairs(scaled_diagonal, n=3).values[0],
    "sketch": lambda: (
        rx.subproblem.sketch(lambda v: TARGET * v, 1, jax.random.key(0), like=START)._multiply(START)[0] * 2
    ),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_so_is_one_that_an_object_holds(name, set_target):
    for target in (1.0, 5.0):
        set_target(target)
        np.testing.assert_allclose(HOLDERS[name](), target, rtol=1e-7)


def clipped_gradient(limit):
    @jax.custom_vjp
    def function(x):
        return x

    function.defvjp(lambda x: (x, None), lambda _, g: (limit * g,))
    return function


def steeper(slopes):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], slopes * tangents[0]))
    return function


@pytest.mark.quick
@pytest.mark.parametrize("with_rule", [steeper, lambda k: steeper(np.full(2, k)), clipped_gradient])
def test_functions_that_differ_only_in_a_rule_differ(with_rule):
    for k in (1.0, 3.0):
        cost = lambda x, k=k: with_rule(k)(x)[0]
        assert rx.minimize(cost, LINE, START, solver=rx.GradientDescent(), atol=10).grad_norm == k


def in_a_loop(x):
    return jax.lax.scan(lambda x, _: (jax.nn.relu(x), None), x, length=2)[0]


@pytest.mark.parametrize(
    "function",
    [pytest.param(jax.nn.relu, marks=pytest.mark.quick), lambda x: xlogy(x * x, x * x + 1), log_ndtr, in_a_loop],
)
def test_the_same_computation_compiles_once(function, compilations):
    for seed, weight in enumerate((1.0, 2.0, 0.0, 0.3)):
        compilations.clear()
        a = np.eye(2) + np.random.default_rng(seed).random((2, 2))
        cost = lambda x, a=a, weight=weight: weight * jnp.sum(function(a @ x) ** 2) + jnp.sum((x - 1) ** 2)
        result = rx.minimize(cost, LINE, START)
        assert result.success and not (seed and compilations)
        np.testing.assert_allclose(jax.grad(cost)(result.x), 0, atol=1e-7)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.cpu
def test_old_programs_are_freed():
    power = programs.Programs(2).jit(lambda x: jax.lax.fori_loop(0, 3, lambda _, x: jnp.sin(x) * x.sum(), x))

    def maps_after(sizes):
        for n in sizes:
            power(np.ones(n)).block_until_ready()
        gc.collect()
        return Path("/proc/self/maps").read_text().count("\n")

    settled = maps_after(range(2, 8))
    assert maps_after(range(8, 48)) < settled + 40


USES = {
    "cost": lambda a: rx.minimize(lambda x: x @ (a @ x), rx.Sphere(2)),
    "eigenpairs": lambda a: rx.applications.eigenpairs(lambda v: a @ v, n=2),
    "level set": lambda a: rx.minimize(jnp.sum, rx.Power(rx.LevelSet(lambda x: x @ a @ x - 1, 2), 2)),
    "metric": lambda a: rx.minimize(jnp.sum, rx.MetricSphere(2, lambda x, v: a @ v, lambda x, v: v / a.diagonal())),
    "constraint": lambda a: rx.minimize(jnp.sum, LINE, equalities=lambda x: x @ a @ x - 1, atol=1e-6),
    "preconditioner": lambda a: rx.minimize(jnp.sum, rx.Sphere(2), solver=rx.LBFGS(preconditioner=lambda x, v: a @ v)),
    "hooks": lambda a: rx.minimize(jnp.sum, rx.Sphere(2), stop=lambda s: s.x @ a[0] > 9, callback=lambda s: a),
    "from_numpy": lambda a: rx.minimize(rx.from_numpy(lambda x: np.dot(x, np.dot(a, x))), rx.Sphere(2), atol=1e-5),
    "LinearOperator": lambda a: rx.btrs(aslinearoperator(a), START),
    "NumPy function": lambda a: rx.btrs(lambda v: np.dot(a, v), START, method=rx.subproblem.Dense()),
}


@pytest.mark.parametrize("name", USES)
@pytest.mark.slow_for("constraint")
def test_arrays_that_a_call_read_are_freed(name):
    a = np.diag([1.0, 2.0])
    alive = weakref.ref(a)
    assert USES[name](a).success
    del a
    gc.collect()
    assert alive() is None


def test_a_program_of_the_users_keeps_what_it_calls_back():
    operator, dense = aslinearoperator(np.diag([1.0, 2.0])), rx.subproblem.Dense()
    expected = rx.btrs(operator, START, method=dense).x
    solve = jax.jit(lambda b, a=operator: rx.btrs(a, b, method=dense).x).lower(START).compile()
    rx.btrs(operator, START, method=dense)
    del operator
    gc.collect()
    np.testing.assert_allclose(solve(START), expected)

    cost = jax.jit(lambda x: x @ (rx.as_operator(aslinearoperator(np.diag([1.0, 2.0]))) @ x))
    for _ in range(2):
        np.testing.assert_allclose(rx.minimize(cost, rx.Sphere(2)).value, 1)
        gc.collect()


@pytest.mark.quick
def test_a_users_function_may_have_any_name():
    @jax.jit
    def dense_quadratic_form(a, x):
        return jnp.sum((a @ x - 1) ** 2)

    a = np.diag([1.0, 2.0])
    np.testing.assert_allclose(rx.minimize(lambda x, a: dense_quadratic_form(a, x), LINE, START, (a,)).x, [1, 0.5])


def test_a_level_set_compiles_once_and_has_derivatives_in_what_it_closes_over(compilations):
    lowest = lambda r: rx.minimize(lambda x: x[0], rx.LevelSet(lambda x: x @ x - r**2, 2)).value
    for radius in (2.0, 3.0):
        compilations.clear()
        np.testing.assert_allclose(lowest(radius), -radius)
    assert not compilations
    np.testing.assert_allclose(jax.jit(jax.grad(lowest))(2.0), -1)


def test_a_level_set_keeps_the_precision_of_the_start():
    assert rx.minimize(jnp.sum, LEVEL_SET, np.float32([0.6, -0.8]), atol=1e-4).x.dtype == "float32"


def test_a_derivative_in_what_a_users_class_closes_over_is_refused(monkeypatch):
    def lowest(radius):
        monkeypatch.setitem(globals(), "TARGET", radius)
        return rx.minimize(lambda x: x[0], Circle(), [0, 2.0]).value

    for slope in (jax.grad(lowest), jax.jit(jax.grad(lowest)), jax.grad(jax.jit(lowest))):
        with pytest.raises(TypeError, match="manifold's methods close over"):
            slope(2.0)
    np.testing.assert_allclose(jax.jit(lowest)(2.0), -2)


@pytest.mark.quick
@pytest.mark.cpu
def test_a_saved_executable_runs_in_a_new_process(tmp_path):
    """The padding sends it through LAPACK too."""
    prelude = """
import pickle, sys, jax, numpy as np, riemax as rx
from jax.experimental.serialize_executable import deserialize_and_load, serialize
a, b = np.diag(np.float32([-1, 2, 1e20])), np.float32([0, 1.5, 0])
"""
    save = "open(sys.argv[1], 'wb').write(pickle.dumps(serialize(jax.jit(rx.btrs).lower(a, b).compile())))"
    load = "assert abs(deserialize_and_load(*pickle.load(open(sys.argv[1], 'rb')))(a, b).value + 0.875) < 1e-6"
    for script in (save, load):
        command = [sys.executable, "-c", prelude + script, tmp_path / "executable"]
        subprocess.run(command, check=True, cwd=Path(__file__).parents[1])
