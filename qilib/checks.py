"""Checks of arguments, and the error for a run that blows up."""

import sys
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Kind = TypeVar("Kind")
NETCDF_FILL = 9.969209968386869e36  # what a NetCDF file holds where nothing was written


class BlowUpError(FloatingPointError):
    """A run grew without bound. The message names the model, the step and the likely cure."""


def real_array(name: str, values: Any) -> Array:
    """Return ``values`` as float64, with NaN wherever they are masked or marked as missing."""
    if type(values) is not np.ndarray:
        values = _unmasked(name, values)
    if values.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, not {values.dtype}")
    return values.astype(np.float64, copy=False)


def finite_array(name: str, values: ArrayLike) -> Array:
    """Return ``values`` as float64, refusing anything but finite real numbers."""
    array = real_array(name, values)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN, infinite or masked values")
    return array


def reported(name: str, values: ArrayLike) -> Array:
    """Return observed values as float64, with NaN where there is none."""
    array = real_array(name, values)
    if np.isinf(array).any():
        raise ValueError(f"{name} must be finite, or NaN where there is none")
    return array


def valid_range(labels: Mapping, packing: Mapping, sample: Callable[[], Array]) -> Array:
    """Return the bounds that CF attributes set, unless a change of units has left them behind."""
    ends = [labels.get("valid_min", -np.inf), labels.get("valid_max", np.inf)]
    ends, none = labels.get("valid_range", ends), np.array([-np.inf, np.inf])
    if np.shape(ends) != (2,) or not all(isinstance(e, Real) for e in ends) or np.isinf(ends).all():
        return none
    bounds = np.array(ends, dtype=float)
    # CF gives the range of packed data in packed units, but NCEP's files give real ones.
    if any(isinstance(end, Integral) for end in ends):
        bounds = np.sort(bounds * packing.get("scale_factor", 1.0) + packing.get("add_offset", 0.0))
    bounds += [-1e-6, 1e-6] * np.abs(bounds)  # for rounding in the unpacking
    values = sample()
    return none if np.mean((values < bounds[0]) | (values > bounds[1])) > 0.5 else bounds


def _unmasked(name: str, values: Any) -> np.ndarray:
    """Do what `numpy.asarray` does, which silently uncovers whatever lies under a mask."""
    if hasattr(values, "data_vars"):
        raise ValueError(
            f"{name} must be an array, not a Dataset: for an analysis, pass "
            "model.from_xarray(dataset); otherwise choose one variable"
        )
    if isinstance(values, Sequence) and not isinstance(values, str | bytes | range):
        values = [v if isinstance(v, float | int) else _unmasked(name, v) for v in values]
    elif hasattr(values, "compute") and not hasattr(values, "attrs"):  # a Dask array
        values = values.compute()
    try:
        array = np.asanyarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers") from error
    if array.dtype == object and hasattr(values, "isna"):  # pandas, with its own missing value
        with suppress(TypeError, ValueError):
            array = values.astype("Float64").to_numpy(float, na_value=np.nan)
    data = np.asarray(array)
    if data.dtype.kind not in "fiu":
        return data
    # These attributes remain where a file was opened without decoding.
    labels = vars(values) if hasattr(values, "ncattrs") else getattr(values, "attrs", {})
    missing = np.ma.getmaskarray(array) | (data == NETCDF_FILL if data.itemsize > 2 else False)
    if not np.ma.isMaskedArray(array):
        for fill in {"_FillValue", "missing_value"} & set(labels):
            missing |= np.isin(data, np.asarray(labels[fill]).astype(data.dtype))
    if hasattr(values, "attrs") and {"scale_factor", "add_offset"} & set(labels):
        data = data * float(labels.get("scale_factor", 1)) + float(labels.get("add_offset", 0))
    if hasattr(values, "attrs") and data.size:
        low, high = valid_range(labels, {**getattr(values, "encoding", {}), **labels}, lambda: data)
        missing = missing | (data < low) | (data > high)
    return np.where(missing, np.nan, data) if missing.any() else data


def states(name: str, values: ArrayLike, size: int) -> Array:
    """Return a finite array of shape (..., size)."""
    array = finite_array(name, values)
    if array.shape[-1:] != (size,) or array.size == 0:
        raise ValueError(f"{name} must have shape (..., {size}), not {array.shape}")
    return array


def vector(name: str, values: ArrayLike, size: int) -> Array:
    """Return a finite array of shape (size,)."""
    array = finite_array(name, values)
    if array.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},), not {array.shape}")
    return array


def positions(name: str, values: ArrayLike, count: int) -> Array:
    """Return a copy of finite coordinates, of shape (count, axes)."""
    array = finite_array(name, values)
    if array.ndim not in (1, 2) or len(array) != count or not array.size:
        raise ValueError(f"{name} must have shape ({count},) or ({count}, axes), not {array.shape}")
    return array.reshape(count, -1).copy()


def indices(name: str, values: ArrayLike, size: int) -> np.ndarray:
    """Return one or more positions, of shape (p,), in something of the given size."""
    array = _unmasked(name, values)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iu":
        raise ValueError(f"{name} must be a list of one or more integers, not {values!r}")
    if array.min() < 0 or array.max() >= size:
        raise ValueError(f"{name} must be from 0 to {size - 1}, not {values!r}")
    return array


def integer(name: str, value: Any, minimum: int = 1, maximum: float = np.inf) -> int:
    """Return a whole number within the bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be an integer, not {value!r}")
    if not minimum <= int(value) <= maximum:
        bounds = f"at least {minimum}" if maximum == np.inf else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be {bounds}, not {value}")
    return int(value)


def fits(name: str, values: int) -> None:
    """Refuse an argument for whose sake this many float64 values would not fit in memory."""
    if values > 2**24 and 8 * values > (memory := _memory()):
        raise ValueError(
            f"{name} must be smaller: this would take about {min(8 * values, 10**300) / 1e9:.3g} "
            f"GB of memory, and there are {memory / 1e9:.3g}"
        )


def _memory() -> int:
    """Return the bytes of the machine, or of the container or process if they are limited."""
    limits = [psutil.virtual_memory().total]
    with suppress(ImportError):  # Windows has no such limit
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text("utf-8")))
    return min(limit for limit in limits if limit > 0)


def count(name: str, value: Any, each: int, minimum: int = 1) -> int:
    """Return a whole number of things that take ``each`` float64 values, if they fit in memory."""
    fits(name, integer(name, value, minimum) * each)
    return int(value)


def number(name: str, value: Any, minimum: float = -np.inf) -> float:
    """Return a finite real number no smaller than ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}")
    if float(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum:g}, not {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return a finite number greater than zero."""
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}")
    return float(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return one of the named options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def instance(name: str, value: Any, kind: type[Kind]) -> Kind:
    """Return an object of one of this package's classes."""
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a qilib.{kind.__name__}, not {type(value).__name__}")
    return value


def generator(seed: Any) -> np.random.Generator:
    """Return the random generator for a ``seed`` argument."""
    return np.random.default_rng(integer("seed", seed, minimum=0))


def warn(warning: Warning) -> None:
    """Warn at the line that called the library."""
    frame, level, ours = sys._getframe(), 1, ("qilib.", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
