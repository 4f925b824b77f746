"""The side of `from_numpy` that runs in Python: it calls the user's functions on real vectors."""

import inspect
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from riemax._core.tree import Tree
from riemax._jax.closure.fingerprint import Identity
from riemax._jax.closure.tracing import Settings
from riemax._jax.loans import Loan
from riemax.solvers._costs.numpy_differences import (
    derivative_along,
    hessian_from_values,
    jacobian_by_differences,
    steps_for_curvature,
)

_NAMES = ("cost", "gradient", "hessian")


class Functions(NamedTuple):
    cost: Callable[..., Any]
    gradient: Callable[..., Any] | None
    hessian: Callable[..., Any] | None
    have_worked: set[str]  # The names of those that have returned at least once.


class _Layout(NamedTuple):
    """How `tree.ravel_real` lays a pytree out."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]  # The shape and dtype of each.

    @classmethod
    def of(cls, v: Tree) -> "_Layout":
        leaves, structure = jax.tree.flatten(v)
        return cls(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def unravel(self, vector: np.ndarray) -> Tree:
        leaves, start = [], 0
        for shape, dtype in self.leaves:
            size = math.prod(shape)
            leaf = vector[start : start + size]
            if dtype.kind == "c":
                leaf = leaf + 1j * vector[start + size : start + 2 * size]
            start += 2 * size if dtype.kind == "c" else size
            leaves.append(leaf.reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)

    def ravel(self, name: str, v: Any) -> np.ndarray:
        """A function's result as a vector. A list will do for a tuple."""
        given = [v] if jax.tree_util.treedef_is_leaf(self.structure) else jax.tree.leaves(v)
        got, expected = [np.shape(leaf) for leaf in given], [shape for shape, _ in self.leaves]
        if got != expected:
            raise ValueError(f"{name} must return the shapes of x, {expected}, got {got}")
        parts = []
        for leaf, (_, dtype) in zip(map(np.asarray, given), self.leaves):
            parts += [leaf.real, leaf.imag] if dtype.kind == "c" else [leaf.real]
        return np.concatenate([part.ravel() for part in parts], dtype=float)


class Host:
    """A user's functions for one shape of x and of the arguments. Equal ones share a compilation.

    Every method takes x and then the arrays of the arguments, each as a vector.
    """

    def __init__(self, functions: Functions, x: Tree, data: list[Any], settings: Settings) -> None:
        self._lent = tuple(map(Loan.of, functions))
        self._point = _Layout.of(x)
        self._data = tuple(map(_Layout.of, data))
        self._settings = settings
        self._last_steps: tuple[Any, Any] = None, None
        # Whether each function takes the parts of x as separate arguments.
        parts = len(x) if isinstance(x, tuple | list) else None
        others = len(settings.structure.children())
        self._spreads = {
            name: _takes_parts(function, 2 if name == "hessian" else 1, parts, others)
            for name, function in zip(_NAMES, functions)
        }

    @property
    def _functions(self) -> Functions:
        return Functions(*(loan.value for loan in self._lent))

    def _key(self) -> Any:
        by_value = numbers.Number | str | None
        leaves = (a if isinstance(a, by_value) else Identity(a) for a in self._settings.leaves)
        return self._lent, self._point, self._data, self._settings.structure, tuple(leaves)

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Host) and self._key() == other._key()

    def value(self, *inputs: Any) -> np.ndarray:
        return np.asarray(self._value(*_in_double(inputs)), inputs[0].dtype)

    def gradient(self, *inputs: Any) -> np.ndarray:
        return np.asarray(self._gradient(*_in_double(inputs)), inputs[0].dtype)

    def hessian(self, v: Any, *inputs: Any) -> np.ndarray:
        return np.asarray(self._hessian(*_in_double((v, *inputs))), v.dtype)

    def jacobian(self, quantity: str, position: int, *inputs: Any) -> np.ndarray:
        """The derivative of the `"value"` or the `"gradient"` in one of the inputs."""
        function: Any = self._value if quantity == "value" else self._gradient
        fixed = _in_double(inputs)
        varied = lambda entries: function(*fixed[:position], entries, *fixed[position + 1 :])
        return np.asarray(jacobian_by_differences(varied, fixed[position]), inputs[0].dtype)

    def try_out(self, *inputs: Any) -> None:
        x, *data = _in_double(inputs)
        self._value(x, *data)
        if self._functions.gradient is not None:
            self._gradient(x, *data)
        if self._functions.hessian is not None:
            self._hessian(x, x, *data)

    def _value(self, x: np.ndarray, *data: np.ndarray) -> float:
        value = self._call("cost", [x], data)
        if value is _UNDEFINED:
            return np.nan
        number = np.asarray(value)
        if number.size != 1 or number.dtype.kind not in "fiu":
            raise TypeError(f"cost must return a real number, got {value!r}")
        return float(number.item())

    def _gradient(self, x: np.ndarray, *data: np.ndarray) -> np.ndarray:
        if self._functions.gradient is None:
            return jacobian_by_differences(lambda y: self._value(y, *data), x)
        return self._call_for_vector("gradient", [x], data)

    def _hessian(self, v: np.ndarray, x: np.ndarray, *data: np.ndarray) -> np.ndarray:
        if self._functions.hessian is not None:
            return self._call_for_vector("hessian", [x, v], data)
        if self._functions.gradient is not None:
            return derivative_along(lambda y: self._gradient(y, *data), x, v)

        value = lambda y: self._value(y, *data)
        inputs, (last_inputs, steps) = [a.tobytes() for a in (x, *data)], self._last_steps
        if inputs != last_inputs:  # A solver takes many products at one point.
            steps = steps_for_curvature(value, x)
            self._last_steps = inputs, steps
        return hessian_from_values(value, x, v, steps)

    def _call_for_vector(self, name: str, points: list[np.ndarray], data: Any) -> np.ndarray:
        result = self._call(name, points, data)
        if result is _UNDEFINED:
            return np.full_like(points[0], np.nan)
        return self._point.ravel(name, result)

    def _call(self, name: str, points: list[np.ndarray], data: Any) -> Any:
        """Solvers try points outside the cost's domain, and expect NaN there, as from JAX."""
        if not all(np.isfinite(point).all() for point in points):
            return _UNDEFINED
        arguments = [self._point.unravel(point.copy()) for point in points]
        if self._spreads[name]:
            arguments = [part for point in arguments for part in point]
        arrays = [layout.unravel(vector) for layout, vector in zip(self._data, data)]
        arguments += self._settings.with_data(arrays)
        try:
            with np.errstate(all="ignore"):
                result = getattr(self._functions, name)(*arguments)
        except (np.linalg.LinAlgError, ArithmeticError):
            return _UNDEFINED
        except ValueError:
            # It is how `math.log` and SciPy refuse a point, unless the function never works.
            if name in self._functions.have_worked:
                return _UNDEFINED
            raise
        self._functions.have_worked.add(name)
        return result


_UNDEFINED = object()


def _in_double(inputs: tuple[Any, ...]) -> list[np.ndarray]:
    arrays = map(np.asarray, inputs)
    return [array.astype(float) if array.dtype.kind == "f" else array for array in arrays]


def _takes_parts(function: Any, points: int, parts: int | None, others: int) -> bool:
    """Whether the function can be called only with its points spread out into their parts."""
    if function is None or parts is None:
        return False
    return not _accepts(function, points + others) and _accepts(function, points * parts + others)


def _accepts(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # A built-in function, whose signature is not known.
        pass
    return True
