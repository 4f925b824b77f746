"""Loads the compiled kernels and offers them to XLA, or finds out why that cannot be done."""

import ctypes
import functools
import os
from typing import NamedTuple

import jax
from jaxlib import xla_client

from riemax._native import build

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_TARGETS = (
    "riemax_solve_subproblems",
    "riemax_multiply",
    "riemax_check_symmetry",
    "riemax_multiply_narrow",
    "riemax_decompose",
    "riemax_diagonalize",
    "riemax_cholesky_pass",
)
_REBUILD = f"Build it with `python {build.__file__}`."


class Kernels(NamedTuple):
    instruction_set: str | None  # `None` if there are no kernels to use.
    reason: str  # Why there are none, or why they use this instruction set.


def kernels() -> Kernels:
    """What programs that are compiled from now on will use on the CPU."""
    setting = os.environ.get("RIEMAX_NATIVE") or "1"
    if setting not in ("0", "1", *INSTRUCTION_SETS):
        raise ValueError(
            f"RIEMAX_NATIVE must be 0, 1 or one of {', '.join(INSTRUCTION_SETS)}, got {setting!r}"
        )
    if setting == "0":
        return Kernels(None, "RIEMAX_NATIVE=0 turns the C++ kernel off.")
    best = _load()
    if (
        best.instruction_set
        and setting in INSTRUCTION_SETS[: INSTRUCTION_SETS.index(best.instruction_set)]
    ):
        return Kernels(setting, "RIEMAX_NATIVE asks for it.")
    return best


@functools.cache
def _load() -> Kernels:
    record = build.read_record(build.HERE)
    if not record:
        return Kernels(
            None,
            "The C++ kernel was not built: no build has run in this copy of the source. "
            f"{_REBUILD} If pip has installed riemax, run Python outside the clone instead.",
        )
    if record["error"]:
        return Kernels(None, f"The C++ kernel was not built: {record['error']}. {_REBUILD}")
    try:
        if record["sources"] != build.source_digest():
            return Kernels(None, f"The C++ kernel is older than its source. {_REBUILD}")
        library = ctypes.CDLL(str(build.HERE / build.LIBRARY))
    except OSError as error:
        return Kernels(None, f"The C++ kernel could not be loaded: {error}. {_REBUILD}")
    try:
        # Without its handler, JAX puts off a registration until the backend starts. A refusal then
        # would leave it without a CPU.
        xla_client.register_custom_call_handler("cpu", xla_client._xla.register_custom_call_target)
        for target in _TARGETS:
            jax.ffi.register_ffi_target(
                target, jax.ffi.pycapsule(getattr(library, target)), platform="cpu"
            )
            jax.ffi.register_ffi_target_as_batch_partitionable(target)
    except RuntimeError as error:
        return Kernels(None, f"jaxlib refused the C++ kernel: {str(error).rstrip('.')}. {_REBUILD}")
    return Kernels(
        INSTRUCTION_SETS[library.riemax_best_instruction_set()],
        "It is the best that this processor has.",
    )


# A saved executable looks for the kernels without being lowered again.
_load()
