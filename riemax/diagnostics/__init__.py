"""Checks of derivatives and of manifolds, and plots.

`_derivatives` and `_geometry` build their checks from the Taylor tests in `_taylor`, and return a
`_report`. `_spectrum` finds a Hessian's extreme eigenvalues, and `_convergence` plots histories.
"""

from riemax.diagnostics._convergence import plot_convergence
from riemax.diagnostics._derivatives import check_gradient, check_hessian
from riemax.diagnostics._geometry import check_manifold, check_retraction
from riemax.diagnostics._spectrum import hessian_spectrum

__all__ = [
    "check_gradient",
    "check_hessian",
    "check_manifold",
    "check_retraction",
    "hessian_spectrum",
    "plot_convergence",
]
