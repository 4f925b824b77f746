"""Recover a 20,000-by-20,000 matrix of rank 5 from four times its degrees of freedom.

python -m benchmarks.completion [--quick]
"""

import argparse
import resource
import sys

import jax
import numpy as np

import riemax as rx

RANK, OVERSAMPLING, UNSEEN = 5, 4, 100_000
MOST_ERROR, MOST_BYTES = 1e-6, 2e9


def recover(n, condition=1):
    """The completion of a product of Gaussian factors, and its relative error on entries that it has not seen."""
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((2, n, RANK))
    left *= np.geomspace(1, 1 / condition, RANK)
    known = OVERSAMPLING * RANK * (2 * n - RANK)
    rows, columns = np.divmod(rng.choice(n * n, min(known + UNSEEN, n * n), replace=False), n)
    values = np.einsum("ij,ij->i", left[rows], right[columns])
    fit = rx.applications.complete_matrix(rows[:known], columns[:known], values[:known], (n, n), RANK)
    errors = fit.predict(rows[known:], columns[known:]) - values[known:]
    return fit, float(np.linalg.norm(errors) / np.linalg.norm(values[known:]))


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="1,000 by 1,000")
    n = 1000 if parser.parse_args().quick else 20_000
    jax.config.update("jax_enable_x64", True)
    fit, error = recover(n)
    print(f"{n:,} by {n:,}, rank {RANK}: {fit.result}")
    print(f"relative error on {UNSEEN:,} unseen entries: {error:.1e}")
    print(f"peak resident memory of the process: {peak_bytes() / 1e9:.2f} GB")
    return 0 if fit.success and error <= MOST_ERROR and peak_bytes() <= MOST_BYTES else 1


if __name__ == "__main__":
    sys.exit(main())
