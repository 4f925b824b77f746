"""Dense subproblems under JAX's transformations, on the C++ kernel and in plain JAX."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
from jax import vmap
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jax.test_util import check_grads

import riemax as rx
from tests.subproblem.oracle import assert_solved, optimum, planted

pytestmark = [pytest.mark.usefixtures("dense_path"), pytest.mark.quick, pytest.mark.gpu]

A, B, _ = planted(np.random.default_rng(0), 24, 5)
RADII = np.linspace(0.5, 2, 24)


def check(sol, a, b, radius=1.0):
    batch = sol.value.shape
    assert_solved(
        jax.device_get(sol), np.broadcast_to(a, (*batch, 5, 5)), np.broadcast_to(b, (*batch, 5)), radius, False
    )


def test_the_path_is_the_one_asked_for(dense_path):
    text = jax.jit(vmap(rx.trs)).lower(A, B).as_text()
    assert ("riemax_solve_subproblems" in text) == (dense_path == "kernel")


def test_nested_batches_that_share_different_operands():
    solve = vmap(vmap(vmap(rx.btrs, (None, None, 0)), (0, None, None)), (None, 1, None))
    sol = solve(A[:3], B[:2].T, RADII[:5])
    assert sol.x.shape == (2, 3, 5, 5)
    check(sol, A[:3, None], B[:2, None, None], RADII[:5])


@pytest.mark.parametrize("n", [2, 12])
def test_batches_that_chunks_do_not_divide(n):
    a, b, _ = planted(np.random.default_rng(0), 517, n)
    assert_solved(vmap(rx.btrs)(a, b), a, b, 1.0, False)
    shared = vmap(vmap(rx.btrs, (None, 0)), (0, None))(a[:2], b)
    assert_solved(shared, a[:2, None], np.broadcast_to(b, (2, 517, n)), 1.0, False)


def test_empty_batches():
    assert vmap(rx.btrs)(A[:0], B[:0]).x.shape == (0, 5)
    assert vmap(rx.btrs)(np.zeros((0, 12, 12)), np.zeros((0, 12))).x.shape == (0, 12)
    assert vmap(vmap(rx.trs, (None, 0)))(A, np.zeros((24, 0, 5))).status.shape == (24, 0)


def test_without_jit():
    with jax.disable_jit():
        check(rx.btrs(A[0], B[0]), A[0], B[0])


def test_derivatives_to_second_order():
    def outputs(a, b, radius):
        sol = vmap(rx.btrs, (None, 0, 0))((a + a.T) / 2, b, radius)
        return sol.x, sol.value, sol.multiplier

    check_grads(jax.jit(outputs), (A[0], B[:3], RADII[:3]), order=2, eps=1e-5, atol=1e-6, rtol=1e-6)


def test_a_shared_matrix_is_not_copied(dense_path):
    def temporaries(count, shared):
        a, b = (jax.ShapeDtypeStruct(shape, "float32") for shape in [(count, 64, 64)[shared:], (count, 64)])
        solve = jax.jit(vmap(rx.btrs, (None if shared else 0, 0)))
        return solve.lower(a, b).compile().memory_analysis().temp_size_in_bytes

    assert temporaries(4096, shared=True) < 4096 * 64 * 64 * 4 / 3
    if dense_path == "kernel":
        for shared in (True, False):  # The second pass has a queue of indices.
            assert temporaries(4096, shared) <= temporaries(16, shared) + 4096 * 3 * 4


@pytest.mark.parametrize("n", [5, 12])
def test_an_exported_program_needs_no_kernel_and_takes_any_batch(n):
    a, b, _ = planted(np.random.default_rng(0), 24, n)
    (count,) = jax.export.symbolic_shape("count")
    shapes = [jax.ShapeDtypeStruct((count, *array.shape[1:]), array.dtype) for array in (a, b)]
    values = jax.jit(lambda a, b: vmap(rx.btrs)(a, b).value)
    exported = jax.export.export(values, platforms=["cpu", "cuda"])(*shapes)
    assert "riemax_solve" not in exported.mlir_module()
    np.testing.assert_allclose(jax.export.deserialize(exported.serialize()).call(a, b), values(a, b), atol=1e-13)


def mesh(kind=AxisType.Auto):
    return Mesh(np.reshape(jax.devices("cpu")[:4], (2, 2)), ("i", "j"), axis_types=(kind, kind))


def place(array, *axes, kind=AxisType.Auto):
    return jax.device_put(array, NamedSharding(mesh(kind), P(*axes)))


def run_without_gathering(solve, *args):
    """The devices share one flag. Only if that is set do they share indices, and an instance at a time."""
    program = jax.jit(solve).lower(*args).compile()
    collective = r" = (.*?) (?:all-gather|all-reduce|all-to-all|collective-permute)[a-z-]*\("
    loops, entry = program.as_text().split("\nENTRY")
    assert set(re.findall(collective, entry)) == {"pred[]"} or not re.search(collective, loops + entry)
    assert set(re.findall(r"f64\[(\d+)", " ".join(re.findall(collective, loops)))) <= {"1"}
    sol = program(*args)
    assert sol.x.addressable_shards[0].data.size == sol.x.size // 4
    return sol


@pytest.mark.parametrize("axes", [(0, 0, None), (None, 0, None), (None, None, 0)], ids=["own", "matrix", "problem"])
def test_a_sharded_batch_is_not_gathered(axes):
    args = [array[0] if axis is None else array for array, axis in zip((A, B, RADII), axes)]
    placed = [array if axis is None else place(array, ("i", "j")) for array, axis in zip(args, axes)]
    check(run_without_gathering(vmap(rx.btrs, axes), *placed), *args)


def padded():
    """Every third instance needs the second pass."""
    a, b, third = A.copy(), B.copy(), slice(1, None, 3)
    a[third, -1], a[third, :, -1], a[third, -1, -1], b[third, -1] = 0, 0, 1e30, 0
    best = optimum(A, B)[0]
    best[third] = optimum(A[third, :-1, :-1], B[third, :-1])[0]
    return a, b, best


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def test_the_second_pass_in_a_sharded_batch(kind):
    a, b, best = padded()
    with jax.set_mesh(mesh(kind)):
        sol = run_without_gathering(vmap(rx.btrs), *(place(v, ("i", "j"), kind=kind) for v in (a, b)))
    assert np.all(sol.success)
    np.testing.assert_allclose(sol.value, best, rtol=1e-13)


def test_the_second_pass_in_a_nested_batch_and_in_an_exported_one():
    a, b, best = padded()
    (count,) = jax.export.symbolic_shape("count")
    values = jax.jit(lambda a, b: vmap(vmap(rx.btrs, (None, 0)), (0, None))(a, b).value)
    exported = jax.export.export(values)(jax.ShapeDtypeStruct((count, 5, 5), a.dtype), b)
    for found in (values(a, b), exported.call(a, b)):
        np.testing.assert_allclose(np.diag(found), best, rtol=1e-13)


def test_a_sharded_batch_of_larger_matrices():
    a, b, _ = planted(np.random.default_rng(0), 8, 12)
    assert_solved(jax.jit(vmap(rx.btrs))(place(a, ("i", "j")), place(b, ("i", "j"))), a, b, 1.0, False)


def test_two_sharded_batch_axes():
    solve = vmap(vmap(rx.btrs, (None, 0)), (0, None))
    check(run_without_gathering(solve, place(A[:2], "i"), place(B[:6], "j")), A[:2, None], B[:6])


def test_a_batch_on_explicit_axes():
    with jax.set_mesh(mesh(AxisType.Explicit)):
        sol = run_without_gathering(vmap(rx.btrs, (None, 0)), A[0], place(B, ("i", "j"), kind=AxisType.Explicit))
    check(sol, A[0], B)


@pytest.mark.parametrize("manual", [("i", "j"), ("i",)], ids=["manual", "half-manual"])
def test_inside_shard_map(manual):
    specs = {"in_specs": (P(), P(manual)), "out_specs": P(manual), "axis_names": set(manual)}
    solve = jax.shard_map(vmap(rx.btrs, (None, 0)), mesh=mesh(), **specs)
    check(run_without_gathering(solve, A[0], place(B, ("i", "j"))), A[0], B)


@pytest.mark.parametrize("count", [3, 21])
def test_a_batch_that_the_devices_do_not_divide(count):
    def solve(b):
        part = jax.lax.with_sharding_constraint(b[:count], NamedSharding(mesh(), P(("i", "j"))))
        return vmap(rx.btrs, (None, 0))(jnp.asarray(A[0]), part)

    check(jax.jit(solve)(place(B, ("i", "j"))), A[0], B[:count])
