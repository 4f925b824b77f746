"""`make gpu-check`: compile for a T4, print the counts, and fail if a program has what makes a GPU slow."""

import os
import re
import sys

os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")

import jax

import riemax as rx
from benchmarks.gpu_schedule import schedule

MOST_LAUNCHES = 150
LOOPED_ON_THE_HOST = re.compile(r"sytrd|gesvd(?!j)")  # jaxlib calls these once for each matrix of a batch.


def array(*shape):
    return jax.ShapeDtypeStruct(shape, "float32")


def programs():
    for solve in (rx.btrs, rx.trs):
        for n in (8, 32, 128):
            yield f"`{solve.__name__}`, 4096 of n = {n}", jax.vmap(solve), array(4096, n, n), array(4096, n)
        yield f"`{solve.__name__}`, one of n = 400", solve, array(400, 400), array(400)
    yield "`trs`, 4096 with one matrix of n = 128", jax.vmap(rx.trs, (None, 0)), array(128, 128), array(4096, 128)


def main():
    print(f"JAX {jax.__version__}\n\n| Work | Launches | Waits | Temporaries | Library calls |\n|---|---|---|---|---|")
    faulty = []
    for name, function, *args in programs():
        found = schedule(function, *args)
        library = ", ".join(sorted(found.library))
        print(f"| {name} | {found.launches} | {found.waits} | {found.temporary_bytes / 1e6:.0f} MB | {library} |")
        if found.launches > MOST_LAUNCHES or found.waits or LOOPED_ON_THE_HOST.search(library):
            faulty.append(name)
    if faulty:
        sys.exit(f"Over {MOST_LAUNCHES} launches, a wait, or a factorisation that is not batched: {'; '.join(faulty)}")


main()
