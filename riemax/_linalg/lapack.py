"""JAX's factorisations, in the form that cannot hang. riemax calls no others."""
# ruff: noqa: TID251

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax

from riemax._core.closure.lapack import unthreaded

cholesky = unthreaded(lax.linalg.cholesky)
det = unthreaded(jnp.linalg.det)
eigh = unthreaded(jnp.linalg.eigh)
eigvalsh = unthreaded(jnp.linalg.eigvalsh)
inv = unthreaded(jnp.linalg.inv)
lstsq = unthreaded(jnp.linalg.lstsq)
qr = unthreaded(jnp.linalg.qr)
solve = unthreaded(jnp.linalg.solve)
solve_triangular = unthreaded(jax.scipy.linalg.solve_triangular)
svd = unthreaded(jnp.linalg.svd)
svdvals = unthreaded(jnp.linalg.svdvals)
tridiagonal = unthreaded(lax.linalg.tridiagonal)
