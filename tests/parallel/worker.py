"""One of the two processes of `test_distributed.py`: `python -m tests.parallel.worker PORT RANK`."""

import functools
import json
import sys

import jax
import numpy as np
from jax._src.lib import _jax


def main(port, rank):
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    # JAX has no public setting for this, and would listen for collectives on the address of the host's name.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=address,
        initialization_timeout=120,
    )
    from jax.experimental.multihost_utils import process_allgather

    import riemax as rx

    def solve(a):
        return rx.minimize(lambda x: x @ a @ x, rx.Sphere(4), np.full(4, 0.5), solver=rx.GradientDescent(), atol=1e-7)

    sols = rx.batched(solve, chunk_size=2)(matrices())
    values, success = process_allgather((sols.value, sols.success), tiled=True)
    held = sum(shard.data.size for shard in sols.value.addressable_shards)
    best = rx.best_of(lambda sol: sol)(sols)
    report = {"values": values.tolist(), "success": success.tolist(), "held": held, "best": float(best.value)}
    print(json.dumps(report | {"devices": jax.device_count()}))
    jax.distributed.shutdown()


def matrices():
    a = np.random.default_rng(0).normal(size=(12, 4, 4))
    return a + a.swapaxes(1, 2)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
