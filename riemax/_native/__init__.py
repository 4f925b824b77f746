"""C++ kernels for the CPU. Each has a twin in plain JAX, which runs wherever the kernel cannot.

`build.py` compiles them and `library.py` loads them. `call.py` lets JAX transform calls to them,
on one device or spread over several.

The source is in `cpp`. `handler.cc` takes XLA's calls, and `launch.h` shares the work among its
threads. `library.cc` gathers the kernels, once for each instruction set:

- `subproblem/solve.h` takes a group of dense subproblems through the stages beside it;
- `product.h` multiplies by a large square matrix, and `narrow.h` by a matrix of few columns;
- `frames.h` orthonormalises a few columns;
- `jacobi.h` decomposes small matrices.
"""
