"""C++ kernels for the CPU. Each has a twin in plain JAX, which runs wherever the kernel cannot.

`build.py` compiles them and `library.py` loads them. `call.py` lets JAX transform calls to them,
and `partition.py` lets XLA spread a batch over devices.

The kernel for dense subproblems begins in `handler.cc`, which shares a batch among XLA's threads.
`subproblem.cc` takes a group of instances through the stages: `matrix.h`, `householder.h`,
`secular.h` and `certificate.h`.
"""
