"""The package's promises: its public names, the direction of its imports, and a quiet import."""

import ast
import doctest
import enum
import inspect
import pickle
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import riemax as rx
from riemax.subproblem._methods.base import Method
from tests.fixtures import cases

PINNED = Path(__file__).with_name("public_api.txt")
SOURCE = Path(rx.__file__).parent
# Each may import only those before it.
LAYERS = [
    "_core",
    "_jax",
    "_native",
    "_linalg",
    "manifolds",
    "penalties",
    "solvers",
    "subproblem",
    "optim",
    "parallel",
    "diagnostics",
    "applications",
]
RUNS_ANOTHER = {
    ("augmented", "Lanczos"),
    ("augmented_lagrangian", "TrustRegions"),
    ("proximal_gradient", "AugmentedLagrangian"),
}
PARTS = {
    "solvers": [
        *("_costs", "_state", "_rounding", "_tangent", "_problem", "_user_function", "_default_start"),
        *("_coordinates", "_linear_solvers", "_cost_change", "_model", "_result", "_inverse", "_implicit"),
        *("_termination", "_solver", "_loop", "_line_search"),
        *("_smooth", "_zeros", "_least_squares", "_constrained", "_nonsmooth", "_derivative_free", "_api", "__init__"),
    ],
    "subproblem": [
        *("_result", "_input", "_complex", "_problem", "_certificate", "_norm", "_direct", "_derivatives"),
        *("_second_pass", "_descent", "_methods", "_default", "_api", "_certify", "__init__"),
    ],
}


def signature(fn):
    """Without annotations, and with only the type of a default that is no plain value."""

    def show(p):
        plain = p.default is None or isinstance(p.default, bool | int | float | str | tuple)
        default = p.default if plain or p.default is p.empty else ...
        return p.replace(annotation=p.empty, default=default)

    return str(inspect.Signature(map(show, inspect.signature(fn).parameters.values()))).replace("Ellipsis", "...")


def describe(name, item):
    if isinstance(item, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in item)
    elif callable(item):
        yield name + signature(item)
        returned = item if isinstance(item, type) else inspect.signature(item).return_annotation
        if isinstance(returned, type) and returned.__module__.startswith("riemax"):
            members = {*dir(returned), *getattr(returned, "__dataclass_fields__", ())} - {*dir(tuple)}
            public = sorted(member for member in members if not member.startswith("_"))
            yield f"    {'has' if returned is item else 'gives'} {' '.join(public)}"


def public_api():
    for module in (rx, rx.subproblem, rx.optim, rx.applications, rx.penalties):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for base in (rx.Manifold, rx.Operator, rx.TrustRegions, rx.Solver, rx.StepRule, rx.Line):
        for name, method in inspect.getmembers(base, callable):
            if not name.startswith("_"):
                yield f"{base.__name__}.{name}{signature(method)}"


@pytest.mark.quick
def test_public_names_and_signatures():
    """Lines may be added, and arguments with defaults. `python -m tests.test_package` writes the file anew."""
    assert list(public_api()) == PINNED.read_text().splitlines()


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_one_way():
    assert {folder.name for folder in SOURCE.iterdir() if (folder / "__init__.py").exists()} == set(LAYERS)
    for index, layer in enumerate(LAYERS):
        for path in (SOURCE / layer).rglob("*.py"):
            for name in (name for name in imports(path) if name.partition(".")[0] == "riemax"):
                if layer == "applications":
                    shared = ("riemax.applications.", "riemax._core.", "riemax._jax.", "riemax._linalg.")
                    assert name.startswith(shared) or "._" not in name, f"{path} imports {name}"
                else:
                    allowed = ["_core", "_jax", "manifolds", "optim"] if layer == "optim" else LAYERS[: index + 1]
                    assert re.match(rf"riemax\.({'|'.join(allowed)})\.", name), f"{path} imports {name}"


@pytest.mark.parametrize(("package", "parts"), PARTS.items())
def test_imports_point_one_way_within(package, parts):
    for path in (SOURCE / package).rglob("*.py"):
        part = path.relative_to(SOURCE / package).parts[0].removesuffix(".py")
        for name in imports(path):
            if name.startswith(f"riemax.{package}."):
                assert name.split(".")[2] in parts[: parts.index(part) + 1], f"{path} imports {name}"


def test_no_method_reads_the_insides_of_another():
    methods = [*cases.SOLVERS.values(), *cases.public_classes(rx.subproblem, Method).values()]
    own = (f for kind in methods for f in vars(kind).values() if inspect.isfunction(f))
    modules = {f.__module__ for f in own if "._" in f.__module__}
    assert len(modules) >= 20
    for module in modules:
        for name in imports(Path(sys.modules[module].__file__)):
            if name.rpartition(".")[0] in modules and name.split(".")[1] == module.split(".")[1]:
                assert (module.split(".")[-1], name.split(".")[-1]) in RUNS_ANOTHER, "only to run it whole"


def test_public_classes_are_named_by_their_package():
    for module in (rx, rx.subproblem, rx.optim, rx.penalties):
        for kind in filter(inspect.isclass, map(vars(module).get, module.__all__)):
            assert "._" not in kind.__module__ and pickle.loads(pickle.dumps(kind)) is kind


def test_only_one_package_builds_on_the_insides_of_jax():
    insides = "jax.extend", "jax.interpreters", "jax._src"
    users = [path for path in SOURCE.rglob("*.py") if any(name.startswith(insides) for name in imports(path))]
    assert {path.relative_to(SOURCE).parts[0] for path in users} == {"_jax"}


def test_bfgs_needs_only_the_public_interface():
    path = SOURCE / "solvers" / "_smooth" / "bfgs.py"
    used = {name.split(".")[-1] for name in imports(path) if name.startswith("riemax.solvers.")}
    assert used - {*rx.__all__} == {"Problem", "Iterate"}  # For annotations.
    attributes = [node.attr for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.Attribute)]
    assert not [name for name in attributes if name.startswith("_")]


@pytest.mark.quick
def test_importing_changes_no_setting_and_loads_no_extra():
    script = """
import sys, jax, optax
before = dict(jax.config.values)
import riemax
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "tqdm", "jax.experimental.sparse"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # Raises if a backend has started.
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=SOURCE.parent)


def test_every_public_name_is_in_the_reference_with_an_example():
    """`make docs` runs the examples."""
    pages = "".join(page.read_text() for page in (PINNED.parent.parent / "docs" / "api").glob("*.md"))
    sections = re.findall(r"::: (\S+)\s+options:\s+members: \[(.*)\]", pages)
    listed = [getattr(pkgutil.resolve_name(module), name) for module, names in sections for name in names.split(", ")]
    for module in (rx, rx.subproblem, rx.optim, rx.applications, rx.penalties):
        for name in module.__all__:
            if not inspect.ismodule(item := getattr(module, name)):
                assert item in listed and doctest.DocTestParser().get_examples(item.__doc__), name


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n")
