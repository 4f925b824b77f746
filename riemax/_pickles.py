"""A pickle names each class by its module, so those names must outlast the layout of the source.

Public classes go by the package that exports them. The table serves older pickles, and the private
classes inside a state: add a line to it when a module with such a class moves.
"""

import functools
import importlib
import sys
import types
from typing import Any

# Under `riemax.solvers`: each module of today, and the names that it has had.
_MOVED = {
    "_constrained.augmented_lagrangian": "_methods.augmented_lagrangian",
    "_constrained.kkt": "_steps.kkt",
    "_constrained.multipliers": "_steps.multipliers",
    "_constrained.problem": "_interface.composite",
    "_constrained.proximal_gradient": "_methods.proximal_gradient",
    "_costs.from_numpy": "_interface.from_numpy",
    "_derivative_free.cmaes": "_methods.cmaes",
    "_derivative_free.direct_search": "_steps.direct_search",
    "_derivative_free.nelder_mead": "_methods.nelder_mead",
    "_derivative_free.swarm": "_methods.swarm _swarm",
    "_least_squares.methods": "_methods.least_squares _least_squares",
    "_line_search.backtracking": "_steps.backtracking _backtracking",
    "_line_search.line": "_steps.line_search _line_search",
    "_line_search.wolfe": "_steps.wolfe _wolfe",
    "_model": "_steps.model _truncated_cg",
    "_nonsmooth.bundle": "_steps.bundle",
    "_nonsmooth.proximal_bundle": "_methods.proximal_bundle",
    "_result": "_loop.result",
    "_smooth.accelerated": "_methods.accelerated _accelerated",
    "_smooth.bfgs": "_methods.bfgs",
    "_smooth.conjugate_gradient": "_methods.conjugate_gradient _conjugate_gradient",
    "_smooth.cubic": "_methods.cubic _cubic",
    "_smooth.gradient_descent": "_methods.gradient_descent _descent",
    "_smooth.lbfgs": "_methods.lbfgs _lbfgs",
    "_smooth.preconditioner": "_steps.preconditioner",
    "_smooth.trust_regions": "_methods.trust_regions _trust_regions",
    "_state": "_interface.state _problem _solver",
    "_zeros.newton": "_methods.newton _newton",
}
_RENAMED = {"Pace": "LastSearch"}


def name_by_package(*packages: str) -> None:
    """A class that several export goes by the last."""
    for package in packages:
        for name in sys.modules[package].__all__:
            if isinstance(item := vars(sys.modules[package]).get(name), type):
                item.__module__ = package


def keep_old_names() -> None:
    for new, olds in _MOVED.items():
        for old in olds.split():
            name = f"riemax.solvers.{old}"
            for part in (name.rpartition(".")[0], name):
                sys.modules.setdefault(part, types.ModuleType(part))
            vars(sys.modules[name])["__getattr__"] = functools.partial(_find_class, new)


def _find_class(module: str, name: str) -> Any:
    found = getattr(importlib.import_module(f"riemax.solvers.{module}"), _RENAMED.get(name, name))
    if not isinstance(found, type):
        raise AttributeError(name)
    return found
