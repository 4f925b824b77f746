"""JAX's factorisations, in the form that cannot hang. riemax calls no others."""
# ruff: noqa: TID251

import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxlib.lapack import prepare_lapack_call

from riemax._jax.closure.lapack import unthreaded

# JAX finds LAPACK when it lowers a call to it. A saved executable would crash without that.
prepare_lapack_call("potrf_ffi", jnp.dtype("float32"))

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
