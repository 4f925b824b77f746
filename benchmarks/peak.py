"""The processor's peak arithmetic rate, measured by a loop of nothing but multiply-adds."""

import concurrent.futures
import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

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
"""


@functools.cache
def peak_rate():
    """Float64 operations a second on all cores, at best of five turns. `None` without a C compiler."""
    if not shutil.which("cc"):
        return None
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "peak.so")
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]  # It never leaves this machine.
        if subprocess.run(["cc", *flags, "-x", "c", "-", "-o", path], input=SOURCE, text=True).returncode:
            return None
        operations = ctypes.CDLL(str(path)).operations
    operations.argtypes, operations.restype = [ctypes.c_long], ctypes.c_double
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with concurrent.futures.ThreadPoolExecutor(cores) as pool:
        turns = [once(lambda: sum(pool.map(operations, [50_000_000] * cores))) for _ in range(5)]
    return max(count / seconds for seconds, count in turns)
