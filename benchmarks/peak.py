"""The machine's physical limits, measured by loops of nothing but multiply-adds, or nothing but loads."""

import concurrent.futures
import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import once

# Twelve independent chains keep two pipelines of any latency up to six busy.
SOURCE = """
typedef double Vector __attribute__((vector_size(__BIGGEST_ALIGNMENT__)));
volatile double factor = 0.5, sink;
double operations(long trips) {
  Vector chains[12], m = factor - (Vector){0};
  for (int i = 0; i < 12; ++i) chains[i] = (double)i * m;
  for (long k = 0; k < trips; ++k)
    for (int i = 0; i < 12; ++i) chains[i] = chains[i] * m + m;
  for (int i = 0; i < 12; ++i) sink = chains[i][0];
  return 2.0 * 12 * trips * (sizeof(Vector) / sizeof(double));
}
double bytes(const Vector* from, long count, long trips) {
  Vector sums[4] = {0};
  for (long k = 0; k < trips; ++k)
    for (long j = 0; j < count / 4; ++j)
      for (int i = 0; i < 4; ++i) sums[i] += from[i * (count / 4) + j];
  for (int i = 0; i < 4; ++i) sink = sums[i][0];
  return (double)trips * (count / 4 * 4) * sizeof(Vector);
}
long vector_bytes() { return sizeof(Vector); }
"""
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@functools.cache
def loops():
    """`None` without a C compiler."""
    if not shutil.which("cc"):
        return None
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "peak.so")
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]  # It never leaves this machine.
        if subprocess.run(["cc", *flags, "-x", "c", "-", "-o", path], input=SOURCE, text=True).returncode:
            return None
        library = ctypes.CDLL(str(path))
    library.operations.argtypes, library.operations.restype = [ctypes.c_long], ctypes.c_double
    library.bytes.argtypes, library.bytes.restype = [ctypes.c_void_p, ctypes.c_long, ctypes.c_long], ctypes.c_double
    return library


def best_rate(count_on_core):
    """A second, on all cores, at best of five turns."""
    with concurrent.futures.ThreadPoolExecutor(CORES) as pool:
        turns = [once(lambda: sum(pool.map(count_on_core, range(CORES)))) for _ in range(5)]
    return max(count / seconds for seconds, count in turns)


@functools.cache
def peak_rate():
    """Of float64 operations."""
    return loops() and best_rate(lambda _: loops().operations(50_000_000))


@functools.cache
def bandwidth(footprint):
    """In bytes, for data of this size that are read again and again, from whichever cache holds them."""
    width = loops().vector_bytes()
    count = footprint // (CORES * width) + 4
    arrays = [np.ones((count + 1) * width // 8) for _ in range(CORES)]
    aligned = [a.ctypes.data + -a.ctypes.data % width for a in arrays]
    return best_rate(lambda core: loops().bytes(aligned[core], count, 1 + 2**30 // (CORES * count * width)))


def seconds_for(operations=0, passes=0, footprint=0):
    """The least time for so many float64 operations, and for so many passes over `footprint` bytes."""
    if loops() is None:
        return None
    return max(operations / peak_rate(), passes and passes * footprint / bandwidth(footprint))
