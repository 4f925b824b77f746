"""Compile a function for an NVIDIA GPU on a machine that has none, and count what the GPU would be asked to do.

It needs JAX's CUDA plugin. Nothing is run, so these are counts, not times.
"""

import collections
import dataclasses
import math
import re

import jax
import numpy as np
from jax.experimental import topologies

# A T4, which is Colab's free GPU.
T4 = f"""
gpu_device_info {{
  cuda_compute_capability {{ major: 7 minor: 5 }}
  core_count: 40 fpus_per_core: 64 clock_rate_ghz: 1.59
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 1024
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 65536 shared_memory_per_core: 65536
  l2_cache_size: {4 << 20} device_memory_size: {15 << 30} memory_bandwidth: {320 * 10**9}
}}
platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 8 }} device_description_str: "T4"
"""
NO_LAUNCH = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "after-all",
    "add-dependency",
    "opt-barrier",
}
COMPUTATION = re.compile(r"^(?:ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", re.M | re.S)
INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = .*?\s([a-z][a-z-]*)\(")
LIBRARY_CALL = re.compile(r' = ([^\n]*?) custom-call\([^\n]*?custom_call_target="([^"]+)"')


@dataclasses.dataclass
class Schedule:
    launches: int = 0  # Loops of known length are multiplied out; any other loop counts one trip.
    waits: int = 0  # Of the host, for a predicate: one for a branch, and one for that one trip.
    library: collections.Counter = dataclasses.field(default_factory=collections.Counter)  # Custom calls, by target.
    temporary_bytes: int = 0
    largest_array: int = 0  # In entries.
    host_loops: set = dataclasses.field(default_factory=set)  # Calls that jaxlib makes once for each matrix.

    def add(self, other, times=1):
        self.launches += times * other.launches
        self.waits += times * other.waits
        self.library.update({name: times * count for name, count in other.library.items()})


def schedule(function, *args, one_trip=False):
    """The arguments need only a shape and a dtype. `one_trip` counts the body of the function's one loop."""
    gpu = topologies.get_topology_desc(platform="cuda", target_config=T4, topology="1x1x1").devices[0]
    there = jax.sharding.NamedSharding(jax.sharding.Mesh(np.array([gpu]), "gpu"), jax.sharding.PartitionSpec())
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), args)
    compiled = jax.jit(function).lower(*shapes).compile()
    text = compiled.as_text()
    computations, entry = dict(COMPUTATION.findall(text)), re.search(r"^ENTRY (%\S+)", text, re.M)[1]
    if one_trip:
        computations[entry] = next(line for line in computations[entry].splitlines() if " while(" in line)
    result = count(computations, entry)
    result.temporary_bytes = compiled.memory_analysis().temp_size_in_bytes
    result.largest_array = max(math.prod(shape) for shape in shapes_in(text))
    result.host_loops = {call[2] for call in LIBRARY_CALL.finditer(text) if loops_on_the_host(*call.groups())}
    return result


def shapes_in(text):
    return [tuple(map(int, sizes.split(","))) for sizes in re.findall(r"[fc]\d+\[([\d,]+)\]", text)] or [()]


def loops_on_the_host(results, target):
    """After jaxlib/gpu/solver_kernels_ffi.cc."""
    if "gesvdj" in target:
        return max(shapes_in(results)[0][-2:]) > 32
    return any(name in target for name in ("gesvd", "sytrd", "geqrf", "orgqr"))


def count(computations, name):
    """The schedule of one computation of a compiled module, with those that it calls."""

    def called(role, line):
        return count(computations, re.search(role + r"=(%[\w.-]+)", line)[1])

    total = Schedule()
    for line in computations[name].splitlines():
        instruction = INSTRUCTION.match(line)
        kind = instruction[1] if instruction else "tuple"
        if kind == "while" and '/seldom/while"' in line:  # Ordinary input takes no trip.
            total.waits += 1
        elif kind == "while" and (trips := re.search(r'known_trip_count":\{"n":"(\d+)"', line)):
            total.add(called("body", line), int(trips[1]))
        elif kind == "while":
            total.add(called("body", line))
            total.add(called("condition", line))
            total.waits += 1
        elif kind == "conditional":
            names = re.findall(r"%[\w.-]+", re.search(r"(?:branch_computations|true_computation)=[^}]*", line)[0])
            branches = [count(computations, branch) for branch in names if branch in computations]
            total.add(max(branches, key=lambda branch: branch.launches))
            total.waits += 1
        elif kind == "call":
            total.add(called("to_apply", line))
        elif kind not in NO_LAUNCH and not kind.endswith("-done"):
            total.launches += 1
            total.library.update(re.findall(r'custom_call_target="([^"]+)"', line))
    return total
