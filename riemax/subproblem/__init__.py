"""Trust-region subproblems: methods for `rx.btrs` and `rx.trs`, preconditioners, the certificate.

`_api` holds the pipeline: read the input (`_input`), scale it (`_problem`), run one of `_methods`,
certify the answer (`_certificate`), and attach `_derivatives`. Only some calls need `_complex`,
`_norm`, a `_second_pass`, the sparse factors of `_direct`, or the solvers on the sphere in
`_descent`. The numerics are in `_linalg.trust_region`, `_linalg.direct` and `_native`.
"""

from riemax.subproblem._certify import certify
from riemax.subproblem._descent.metric import preconditioned_sphere
from riemax.subproblem._descent.preconditioners import (
    Preconditioner,
    diagonal,
    shifted_solve,
    sketch,
)
from riemax.subproblem._methods.augmented import Augmented
from riemax.subproblem._methods.dense import Dense
from riemax.subproblem._methods.double_start import DoubleStart
from riemax.subproblem._methods.factorized import Factorized
from riemax.subproblem._methods.lanczos import Lanczos
from riemax.subproblem._methods.reflection import Reflection
from riemax.subproblem._result import Solution

__all__ = [
    "Augmented",
    "Dense",
    "DoubleStart",
    "Factorized",
    "Lanczos",
    "Preconditioner",
    "Reflection",
    "Solution",
    "certify",
    "diagonal",
    "preconditioned_sphere",
    "shifted_solve",
    "sketch",
]
