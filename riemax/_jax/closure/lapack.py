"""LAPACK calls that never wait for XLA's threads.

Some releases of jaxlib before 0.12 spread a batch over XLA's pool, and block until its parts are
done. Independent calls run side by side, and once they fill the pool, all wait forever. A call with
little work stays on its thread, so on one CPU a batch becomes a loop of such calls.

The batch is known only when a program is lowered, after every `vmap`. So each call is wrapped in a
primitive, whose rules are JAX's own with their calls wrapped in turn.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from riemax._jax.closure.operations import bind, evaluate, inner_jaxprs
from riemax._jax.meshes.devices import count_devices

F = TypeVar("F", bound=Callable[..., Any])

_BLOCKS = jax.__version_info__ < (0, 12)
_NAMES = {
    *("cholesky", "triangular_solve", "lu", "geqrf", "geqp3", "householder_product"),
    *("eigh", "eig", "svd", "tridiagonal", "hessenberg", "schur"),
}
# jaxlib keeps 200,000 operations on one thread. It counts under 100 for each of these units.
_MOST_WORK = 2000  # In entries of a matrix, times its shorter side.


def unthreaded(fn: F) -> F:
    """The same function, of arrays by position and of settings by name."""

    @functools.cache
    def compiled(**settings: Any) -> Any:
        return jax.jit(functools.partial(_rewritten, functools.partial(fn, **settings)))

    wrapped = functools.wraps(fn)(lambda *arrays, **settings: compiled(**settings)(*arrays))
    return cast(F, wrapped) if _BLOCKS else fn


def may_block(jaxpr: Any) -> bool:
    return _BLOCKS and any(map(_calls_lapack, jaxpr.eqns))


def bind_unthreaded(equation: Any, *operands: Any) -> list[Any]:
    """The results of an equation, with the calls in it wrapped."""
    if not (_BLOCKS and _calls_lapack(equation)):
        return bind(equation, *operands)
    if equation.primitive.name in _NAMES:
        call = equation.primitive, tuple(equation.params.items())
        return _call.bind(*operands, call=call)
    if equation.primitive.name == "jit":
        return _run(equation.params["jaxpr"], *operands)

    def rewrite(value: Any) -> Any:
        if not isinstance(value, core.ClosedJaxpr):
            return value
        return jax.make_jaxpr(functools.partial(_run, value))(*value.in_avals)

    inner = {key: value for key, value in equation.params.items() if inner_jaxprs({key: value})}
    rewritten = equation.params | jax.tree.map(rewrite, inner)
    return bind(equation.replace(params=rewritten), *operands)


def _calls_lapack(equation: Any) -> bool:
    return equation.primitive.name in _NAMES or any(map(may_block, inner_jaxprs(equation.params)))


def _run(closed: Any, *inputs: Any) -> list[Any]:
    return evaluate(closed.jaxpr, [*closed.consts, *inputs], apply=bind_unthreaded)


def _rewritten(fn: Callable[..., Any], *arrays: Any) -> Any:
    traced, results = jax.make_jaxpr(fn, return_shape=True)(*arrays)
    return jax.tree.unflatten(jax.tree.structure(results), _run(traced, *jax.tree.leaves(arrays)))


def _at_once(*operands: Array, call: Any) -> list[Array]:
    primitive, parameters = call
    results = primitive.bind(*operands, **dict(parameters))
    return list(results) if primitive.multiple_results else [results]


def _in_turns(*operands: Array, call: Any) -> list[Array]:
    batch = operands[0].shape[:-2]
    count, side = math.prod(batch), min(operands[0].shape[-2:])
    work = side * max(a.size for a in operands) // max(count, 1)
    width = max(_MOST_WORK // max(work, 1), 1)
    if count <= width:
        return _at_once(*operands, call=call)

    def in_rows(a: Array) -> Array:
        """Copies of the first matrix fill the last row."""
        a = a.reshape(count, *a.shape[len(batch) :])
        filled = jnp.concatenate([a, jnp.repeat(a[:1], -count % width, 0)])
        return filled.reshape(-1, width, *a.shape[1:])

    results = lax.map(lambda row: _at_once(*row, call=call), list(map(in_rows, operands)))
    return [a.reshape(-1, *a.shape[2:])[:count].reshape(*batch, *a.shape[2:]) for a in results]


def _lower_for_cpu(context: Any, *operands: Any, call: Any) -> Any:
    """A loop would gather a sharded batch, and an exported program may get a batch of any size."""
    is_known = all(isinstance(size, int) for a in context.avals_in for size in a.shape)
    loops = is_known and count_devices(context.module_context.axis_context) == 1
    return mlir.lower_fun(_in_turns if loops else _at_once)(context, *operands, call=call)


def _result_types(*kinds: Any, call: Any) -> list[Any]:
    primitive, parameters = call
    results, _ = primitive.abstract_eval(*kinds, **dict(parameters))
    return list(results) if primitive.multiple_results else [results]


def _with_some(chosen: dict[int, Array], operands: Sequence[Any], call: Any) -> list[Array]:
    return _at_once(*(chosen.get(i, a) for i, a in enumerate(operands)), call=call)


def _jvp(operands: Sequence[Array], tangents: Sequence[Any], call: Any) -> Any:
    def differentiate(operands: Sequence[Array], moving: dict[int, Array]) -> Any:
        function = functools.partial(_with_some, operands=operands, call=call)
        results, changes = jax.jvp(function, ({i: operands[i] for i in moving},), (moving,))
        return results, [None if d.dtype == jax.dtypes.float0 else d for d in changes]

    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}
    results, changes = _rewritten(differentiate, list(operands), moving)
    zero = lambda result: ad.Zero(jax.typeof(result).to_tangent_aval())
    return results, [zero(a) if d is None else d for a, d in zip(results, changes)]


def _transpose(cotangents: Sequence[Any], matrix: Array, side: Any, call: Any) -> list[Any]:
    """Only a triangular solve is linear, in its right side."""

    def transposed(matrix: Array, cotangents: list[Array]) -> Array:
        solve = lambda side: _at_once(matrix, side, call=call)
        return jax.linear_transpose(solve, side.aval)(cotangents)[0]

    return [None, _rewritten(transposed, matrix, list(map(ad.instantiate_zeros, cotangents)))]


def _batch(operands: Sequence[Array], axes: Sequence[Any], call: Any) -> Any:
    results = _rewritten(jax.vmap(functools.partial(_at_once, call=call), tuple(axes)), *operands)
    return results, [0] * len(results)


_call = core.Primitive("riemax_unthreaded")
_call.multiple_results = True
_call.def_impl(_at_once)
_call.def_abstract_eval(_result_types)
mlir.register_lowering(_call, mlir.lower_fun(_at_once))
mlir.register_lowering(_call, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
