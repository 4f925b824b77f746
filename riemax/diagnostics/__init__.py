"""Checks of derivatives and of manifolds, and plots."""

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
