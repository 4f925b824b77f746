"""The C++ kernel, in each instruction set: every size, and answers that depend on the instance alone."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import riemax as rx
from riemax._native.library import INSTRUCTION_SETS
from tests.native.support import assert_identical, running_on
from tests.subproblem.oracle import assert_solved, awkward

pytestmark = pytest.mark.cpu

SOLVE = jax.jit(jax.vmap(rx.trs))


@pytest.fixture(scope="module", params=INSTRUCTION_SETS)
def instruction_set(request):
    with running_on(request.param):
        yield


def problems(count, n, dtype):
    return [v.astype(dtype) for v in awkward(np.random.default_rng(n), count, n)]


@pytest.mark.parametrize("n", [1, 2, 3, 4, 15, 16, 17, 80, 81, 96, 127, 128, 256])
@pytest.mark.usefixtures("without_second_pass")
def test_sizes_around_the_widths_of_vectors(instruction_set, n, dtype):
    """The second pass would cover for a faulty kernel. So the optima that only it resolves need not be successes."""
    a, b, radius = problems(35 if n < 100 else 9, n, dtype)
    assert_solved(SOLVE(a, b, radius), a, b, radius, ball=True, least=4 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.quick
@pytest.mark.parametrize("n", [6, 85])
def test_an_answer_is_the_same_alone_and_in_any_batch(instruction_set, n, dtype):
    a, b, radius = problems(150, n, dtype)
    whole = jax.device_get(SOLVE(a, b, radius))
    for part in (np.random.default_rng(0).permutation(150), np.arange(5, 24)):
        assert_identical(SOLVE(a[part], b[part], radius[part]), jax.tree.map(lambda field: field[part], whole))  # noqa: B023
    assert_identical(rx.trs(a[7], b[7], radius[7]), jax.tree.map(lambda field: field[7], whole))
    shared = jax.vmap(rx.trs, (None, 0, 0))(a[7], b, radius)
    assert_identical(shared, SOLVE(np.broadcast_to(a[7], a.shape), b, radius))


def digest():
    """Of answers whose computation meets subnormal numbers, which a thread may or may not flush to zero."""
    a, b, radius = problems(3000, 6, "float32")
    fields = jax.tree.leaves(SOLVE(a * np.float32(1e-32), b * np.float32(1e-32), radius))
    return hashlib.sha256(b"".join(np.asarray(field).tobytes() for field in fields)).hexdigest()


@pytest.mark.parametrize("threads", [pytest.param(1, marks=pytest.mark.slow), 7])
def test_the_number_of_threads_changes_no_answer(threads):
    with running_on("kernel"):
        script = "import tests.conftest; from tests.native.test_kernel import digest; print(digest())"
        root, environment = Path(__file__).parents[2], os.environ | {"PJRT_NPROC": str(threads), "NPROC": str(threads)}
        printed = subprocess.check_output([sys.executable, "-c", script], cwd=root, env=environment, text=True)
        assert printed.strip() == digest()
