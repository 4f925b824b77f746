"""The devices that share a batch."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

AXIS = "batch"


def batch_mesh(devices: Sequence[Any] | None) -> Mesh:
    chosen = np.ravel(np.asarray(jax.devices() if devices is None else devices, object))
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(
            f"devices must be a list of devices such as jax.devices()[:2], got {devices!r}"
        )
    if not 0 < len(chosen) == len(set(chosen)):
        raise ValueError(f"devices must hold at least one device and none twice, got {devices!r}")
    if _fills_thread_pool(chosen):
        # Processes may differ in their cores, and must still agree on the mesh.
        if devices is None and jax.process_count() == 1:
            chosen = chosen[:-1]
        else:
            warnings.warn(
                "there is a CPU device for each of XLA's threads, "
                "so batched matrix factorisations can hang: use one "
                "device fewer, "
                "or set the environment variable PJRT_NPROC above the number of devices",
                stacklevel=3,
            )
    return Mesh(chosen, (AXIS,), axis_types=(AxisType.Auto,))


def _fills_thread_pool(devices: Any) -> bool:
    """Whether the devices can occupy all of XLA's CPU threads at once.

    A batched LAPACK call holds its thread while it waits for others of the same pool, so one must
    stay free.
    """
    local = sum(
        device.platform == "cpu" and device.process_index == jax.process_index()
        for device in devices
    )
    return local > 1 and local >= max(count_cpu_threads(), jax.local_device_count("cpu"))


def count_cpu_threads() -> int:
    """The size of XLA's pool, unless there are more devices than that."""
    for name in ("PJRT_NPROC", "NPROC"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
