"""Digests of settings and of qilib's code.

Nobody can tell what a function from elsewhere reads, so it has no digest until its author names it.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property, partial
from importlib.metadata import version as release
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from qilib import source

Code = TypeVar("Code", bound=Callable[..., Any])
PLAIN = (str, bytes, int, bool, float, complex, range, type(None))
WRAPPERS = {
    property: "fget",
    cached_property: "func",
    staticmethod: "__func__",
    classmethod: "__func__",
}


class NoFingerprint(Exception):
    """A value may stand for more than can be seen of it."""


def versioned(name: str, version: int | str) -> Callable[[Code], Code]:
    """Let the cache keep results that depend on your own function or class.

    Without this, they are computed afresh on every call. With it, the cache takes your word that
    the same name and version mean the same behaviour.

    Parameters
    ----------
    name : str
        One that no other code of yours has.
    version : int or str
        Change it whenever the code changes, or anything that the code reads, such as a global or a
        file. The attributes of a class's instance are covered without that, and so are default
        arguments and enclosed variables, as they are when the code is named.

    Examples
    --------
    >>> @qilib.versioned("westernmost", 1)
    ... def westernmost(situation):
    ...     return situation.network.candidates[0]
    """
    if not isinstance(name, str) or not name:
        raise ValueError(f"name must be a string, as in @versioned('mine', 1), not {name!r}")
    if not isinstance(version, int | str):
        raise ValueError(f"version must be an integer or a string, not {version!r}")

    def mark(code: Code) -> Code:
        try:
            held = source.digest(_describe(_enclosed(code, [])).encode())
        except (NoFingerprint, RecursionError):
            held = None
        try:
            # With the code itself, so that a subclass or a wrapper does not inherit the name.
            code._qilib_version = (code, name, version, held)  # type: ignore[attr-defined]
        except AttributeError as error:
            raise ValueError(f"versioned takes a function or a class, not {code!r}") from error
        return code

    return mark


def fingerprint(value: Any) -> str:
    """Return a digest of a value and of the code behind it, or raise `NoFingerprint`."""
    if edited := source.edited():
        raise NoFingerprint(f"{edited[0]} has been edited since it was imported: restart Python")
    try:
        return source.digest(_describe([_releases(), source.patches(), value]).encode())
    except RecursionError:
        raise NoFingerprint("its settings refer to themselves") from None


@cache
def _releases() -> list[str]:
    return [release(package) for package in ("numpy", "scipy", "numba")]


def _describe(value: Any) -> str:
    if type(value) in PLAIN:
        return repr(value)
    if type(value) in (set, frozenset):
        return f"{{{','.join(sorted(map(_describe, value)))}}}"
    return _name(value) or f"{type(value).__name__}({','.join(map(_describe, _parts(value)))})"


def _name(code: Any) -> str | None:
    """Return the name and version of a function or class, if it is qilib's or was given them."""
    match getattr(code, "_qilib_version", None):
        case (marked, name, version, held) if marked is code:
            if held is None:
                raise NoFingerprint(f"{name} encloses an object that qilib.versioned cannot read")
            return f"<{name!r} {version!r} {held}>"
    module, path = getattr(code, "__module__", None), getattr(code, "__qualname__", None)
    if not (isinstance(path, str) and module in source.TEXTS):
        return None
    found = sys.modules.get(module)
    for attribute in path.split("."):
        found = getattr(found, attribute, None)
    return f"<{module}.{path} {source.digest_of(module)}>" if found is code else None


def _enclosed(code: Any, above: list) -> list:
    """Return the values that may tell two products of one factory apart."""
    held: list = []
    if isinstance(code, partial):
        held += [code.func, *code.args, *code.keywords, *code.keywords.values()]
    elif isinstance(code, FunctionType):
        held += [*(code.__defaults__ or ()), *(code.__kwdefaults__ or {}).values()]
        for cell in code.__closure__ or ():
            with suppress(ValueError):  # it is yet to be assigned
                held.append(cell.cell_contents)
    else:
        own = getattr(code, "__dict__", {}).items()
        held += [one for key, one in own if key == "__call__" or not key.startswith(("__", "_abc"))]
    return [_as_data(one, [*above, code]) for one in held]


def _as_data(value: Any, above: list) -> Any:
    """Return what can be described of a helper, for which its user's version vouches."""
    if any(value is one for one in above):
        return None
    if isinstance(value, ModuleType | MemberDescriptorType | np.ufunc):
        return repr(value)
    if inner := WRAPPERS.get(type(value)):
        return _as_data(getattr(value, inner), above)
    if isinstance(value, FunctionType) and not _name(value):
        place = value.__module__, value.__qualname__, value.__code__.co_code
        constants = [one for one in value.__code__.co_consts if not isinstance(one, CodeType)]
        return place, value.__code__.co_names, constants, _enclosed(value, above)
    return value


def _parts(value: Any) -> Iterator[Any]:
    """Yield the simpler values that make up an object."""
    kind = type(value)
    if kind in (list, tuple):
        yield from value
    elif kind is dict:
        yield from value.items()
    elif kind is partial:
        yield from (value.func, value.args, value.keywords)
    elif kind is MethodType:
        yield from (value.__self__, value.__func__)
    elif kind is xr.Dataset:
        yield from (dict(value.variables), value.attrs)
    elif kind is xr.DataArray:
        yield from (value.variable, dict(value.coords.variables))
    elif kind in (xr.Variable, xr.IndexVariable):
        yield from (value.dims, value.values, value.attrs)
    elif kind is np.ndarray or isinstance(value, np.generic):
        content = value.tolist() if value.dtype.hasobject else source.digest(value.tobytes())
        yield from (str(value.dtype), value.shape, content)
    elif _name(kind):
        yield kind
        yield from _attributes(value)
    else:
        called = getattr(value, "__qualname__", kind.__qualname__)
        raise NoFingerprint(f"{called} is not qilib's, and was not named with qilib.versioned")


def _attributes(value: Any) -> Iterator[Any]:
    """Yield an instance's state, without what it has merely remembered."""
    kind = type(value)
    if isinstance(value, list | tuple | dict):
        yield list(value.items() if isinstance(value, dict) else value)
    state: Any = object.__getstate__(value)  # a pair, if there are slots
    for part in state if isinstance(state, tuple) else [state]:
        for name, item in sorted((part or {}).items()):
            if not isinstance(getattr(kind, name, None), cached_property):
                yield name, item
