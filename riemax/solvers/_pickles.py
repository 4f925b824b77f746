"""Lets states, results and solvers that were pickled with release 1 be loaded.

A pickle names each class by its module. Those modules have moved, so their old names stay behind.
"""

import importlib
import sys
import types

_MOVED = {
    "_accelerated": "_methods.accelerated",
    "_backtracking": "_steps.backtracking",
    "_conjugate_gradient": "_methods.conjugate_gradient",
    "_cubic": "_methods.cubic",
    "_descent": "_methods.gradient_descent",
    "_lbfgs": "_methods.lbfgs",
    "_least_squares": "_methods.least_squares",
    "_line_search": "_steps.line_search",
    "_newton": "_methods.newton",
    "_problem": "_interface.state",
    "_result": "_loop.result",
    "_solver": "_interface.state",
    "_swarm": "_methods.swarm",
    "_truncated_cg": "_steps.model",
    "_trust_regions": "_methods.trust_regions",
    "_wolfe": "_steps.wolfe",
}
_RENAMED = {"Pace": "LastSearch"}


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        names = vars(importlib.import_module(f"riemax.solvers.{new}"))
        alias = types.ModuleType(f"riemax.solvers.{old}")
        vars(alias).update({name: kind for name, kind in names.items() if isinstance(kind, type)})
        vars(alias).update({was: names[name] for was, name in _RENAMED.items() if name in names})
        sys.modules[alias.__name__] = alias
