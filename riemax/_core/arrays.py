"""The one conversion of users' arrays, from whichever library they come.

Whoever holds a tensor or a data frame has imported its library, so this module imports none.
"""

import contextlib
import numbers
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._core.digits import is_narrowed, require_fitting_integers, require_variation
from riemax._core.tree import Tree

_NUMBERS_OF_JAX = (bool, int, float, complex)
_LONG_DOUBLES = {"g": np.float64, "G": np.complex128}  # By NumPy's character codes.


def as_array(value: Any, name: str = "the array") -> Array:
    """A JAX array from an array of any kind. Every function of riemax converts its input so.

    It takes lists, NumPy arrays of any byte order, of long doubles or of Python numbers, PyTorch
    tensors, and pandas' frames and series. Call it yourself on what goes through `jax.jit` or
    `jax.vmap`, which take none of the last.

    Args:
        value: The array.
        name: What an error calls it.

    Raises:
        ValueError: If it has masked entries, or integers that do not fit in those of JAX.
        TypeError: If it holds something other than numbers.

    Examples:
        >>> import numpy as np, riemax as rx
        >>> rx.as_array(np.array([1, 2], ">f4"))
        Array([1., 2.], dtype=float32)
    """
    if isinstance(value, Array):
        return value
    readable = make_readable(name, value)
    require_fitting_integers(name, readable)
    try:
        return jnp.asarray(readable)
    except OverflowError as error:
        raise ValueError(
            f"{name} holds integers that are too large; write them as floats"
        ) from error
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a dense array of numbers, got {type(value).__name__}"
        ) from error


def as_inexact(name: str, value: Any) -> Array:
    """A floating or complex JAX array. Lists, integers and booleans take the default float type."""
    if not isinstance(value, Array):
        value = _integers_as_floats(make_readable(name, value))
    array = as_array(value, name)
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return array.astype(float)
    return array.astype(array.dtype) if array.weak_type else array


def as_data(name: str, value: Any) -> Array:
    """`as_inexact` for measurements. Raises if float32 would round their variation away."""
    readable = as_numpy(name, value)
    require_variation(name, readable)
    return as_inexact(name, readable)


def as_numpy(name: str, value: Any) -> Any:
    """An array of another library, or a list of numbers, as NumPy's. The rest stays."""
    readable = make_readable(name, value)
    is_number = lambda leaf: isinstance(leaf, _NUMBERS_OF_JAX)
    if isinstance(readable, list | tuple) and all(map(is_number, jax.tree.leaves(readable))):
        with contextlib.suppress(ValueError):  # `as_array` reports a ragged list.
            return make_readable(name, np.array(readable))
    return readable


def _integers_as_floats(value: Any) -> Any:
    """Before JAX narrows them to 32 bits."""
    is_wide = lambda a: type(a) is int or (is_narrowed(a) and a.dtype.kind != "f")
    return jax.tree.map(lambda a: a * 1.0 if is_wide(a) else a, value)


def as_scalar(value: Any) -> Any:
    """An array of one entry, such as a row times a column, as a scalar. The rest stays."""
    return value.reshape(()) if getattr(value, "size", None) == 1 and value.ndim else value


def make_readable(name: str, values: Tree) -> Tree:
    """The pytree, with each array that JAX cannot read as one that it can. The rest stays."""
    if isinstance(values, Array) or not any(map(is_foreign, jax.tree.leaves(values))):
        return values

    def convert(path: Any, leaf: Any) -> Any:
        return _to_numpy(name + jax.tree_util.keystr(path), leaf) if is_foreign(leaf) else leaf

    return jax.tree.map_with_path(convert, values)


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """`isinstance`, without importing the module."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, c) for c in classes))


def is_foreign(value: Any) -> bool:
    """Whether it is an array or a number that JAX cannot read."""
    if isinstance(value, np.ndarray | np.generic):
        odd = not value.dtype.isnative or value.dtype.char in ("O", *_LONG_DOUBLES)
        return odd or is_instance(value, "numpy.ma", "MaskedArray")
    if isinstance(value, (Array, *_NUMBERS_OF_JAX)):
        return False
    return (
        isinstance(value, numbers.Number)
        or is_instance(value, "torch", "Tensor")
        or is_instance(value, "pandas", "DataFrame", "Series", "Index")
    )


def readable_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(_LONG_DOUBLES.get(dtype.char, dtype)).newbyteorder("=")


def _to_numpy(name: str, value: Any) -> Any:
    if is_instance(value, "torch", "Tensor"):
        return _from_torch(value.detach().cpu())
    if is_instance(value, "numpy.ma", "MaskedArray") and np.ma.is_masked(value):
        raise ValueError(
            f"{name} is a masked array with masked entries, and JAX has no masks; "
            "fill them with .filled(value), or leave them out"
        )
    array = np.asarray(value)
    if array.dtype.kind == "O":
        array = _from_objects(name, array)
    return array.astype(readable_dtype(array.dtype), copy=False)


def _from_torch(tensor: Any) -> Any:
    torch = sys.modules["torch"]
    if tensor.layout != torch.strided:
        import scipy.sparse

        entries = tensor.to_sparse_coo().coalesce()
        values, indices = _from_torch(entries.values()), tuple(entries.indices().numpy())
        return scipy.sparse.coo_array((values, indices), tuple(tensor.shape))
    if tensor.dtype == torch.bfloat16:  # NumPy has none of its own.
        return tensor.float().numpy().astype(jnp.bfloat16)
    return tensor.numpy(force=True)


def _from_objects(name: str, objects: np.ndarray) -> np.ndarray:
    for entry in objects.flat:
        if not isinstance(entry, numbers.Number | np.bool_):
            raise TypeError(
                f"{name} must hold numbers alone, got {entry!r}; "
                "fill in or leave out what is missing or is not a number"
            )
    array = np.array(objects.tolist()).reshape(objects.shape)
    if array.dtype.kind != "O":
        return array
    is_complex = any(isinstance(entry, complex | np.complexfloating) for entry in objects.flat)
    return objects.astype(complex if is_complex else float)
