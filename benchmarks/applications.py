"""How often the applications find the right answer. It rewrites the tables of docs/applications.md."""

import argparse
import resource
import sys
import warnings

import jax
import numpy as np

import riemax as rx
from benchmarks import pages

RANK, OVERSAMPLING, UNSEEN = 5, 4, 100_000
MOST_ERROR, MOST_BYTES = 1e-6, 2e9
SAME_LIKELIHOOD = 1e-8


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


def completion(quick):
    yield ["Size", "Spread of singular values", "Status", "Relative error on unseen entries", "Peak memory"]
    cases = [(500, 1), (500, 10), (500, 100), (500, 1000), (20_000, 1), (20_000, 100)]
    for n, condition in [(1000, 1)] if quick else cases:
        fit, error = recover(n, condition)
        assert fit.success and error <= MOST_ERROR and peak_bytes() <= MOST_BYTES
        status = rx.Status(int(fit.result.status)).name
        yield [f"{n:,} by {n:,}", condition, f"`{status}`", f"{error:.0e}", f"{peak_bytes() / 1e9:.2f} GB"]


def overlapping_clusters(seed=0):
    rng = np.random.default_rng(seed)
    means, shapes = np.array([[0, 0], [2, 0], [1, 2]]), np.eye(2) + 0.4 * rng.standard_normal((3, 2, 2))
    return np.concatenate([mean + rng.standard_normal((200, 2)) @ shape for mean, shape in zip(means, shapes)])


def gain_over_em(x, initialization, seed):
    """In the mean log-likelihood, when both start from one step of EM."""
    from sklearn.mixture import GaussianMixture

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*did not converge")
        first = GaussianMixture(3, max_iter=1, init_params=initialization, random_state=seed).fit(x)
    start = {"weights_init": first.weights_, "means_init": first.means_, "precisions_init": first.precisions_}
    em = GaussianMixture(3, tol=1e-12, max_iter=20_000, **start).fit(x)
    found = rx.applications.gaussian_mixture(x, 3, x0=(first.weights_, first.means_, first.covariances_))
    return float(found.log_likelihood) - em.score(x)


def mixtures(quick):
    from sklearn.datasets import load_wine

    yield ["Data", "Start", "riemax is higher", "Equal", "EM is higher"]
    data = {"three overlapping clusters in the plane": overlapping_clusters()}
    for name, x in (data if quick else {"wine": load_wine().data, **data}).items():
        x = (x - x.mean(axis=0)) / x.std(axis=0)  # Then neither adds a ridge above 1e-6.
        for label, initialization in {"k-means": "kmeans", "random": "random"}.items():
            gains = np.array([gain_over_em(x, initialization, seed) for seed in range(1 if quick else 10)])
            outcomes = (gains > SAME_LIKELIHOOD, abs(gains) <= SAME_LIKELIHOOD, gains < -SAME_LIKELIHOOD)
            yield [name, label, *(int(outcome.sum()) for outcome in outcomes)]


def planted_dictionary(seed, features=12, k=16, samples=400, nonzeros=2):
    """k unit atoms, as columns, and samples that each combine a few of them."""
    rng = np.random.default_rng(seed)
    atoms = rng.standard_normal((features, k))
    atoms /= np.linalg.norm(atoms, axis=0)
    codes = rng.permuted(rng.standard_normal((samples, k)) * (np.arange(k) < nonzeros), axis=1)
    return atoms, codes @ atoms.T


def dictionaries(quick):
    def atoms_found(seed):
        atoms, x = planted_dictionary(seed)
        return int(np.sum(abs(atoms.T @ rx.applications.learn_dictionary(x, 16).atoms).max(axis=1) > 0.99))

    counts = [atoms_found(seed) for seed in range(1 if quick else 50)]
    yield ["Problems", "With all 16 atoms found", "Fewest atoms found"]
    yield [len(counts), counts.count(16), min(counts)]


def main():
    options = pages.parse_options(argparse.ArgumentParser("python -m benchmarks.applications", description=__doc__))
    jax.config.update("jax_enable_x64", True)
    page = pages.Page("applications", options)
    for experiment in (completion, mixtures, dictionaries):  # Completion reads the peak memory, so it comes first.
        rows = page.results(experiment.__name__, lambda experiment=experiment: list(experiment(options.quick)))
        page.fill(experiment.__name__, pages.table(rows))
    page.fill("machine", pages.machine("sklearn"))


if __name__ == "__main__":
    main()
