"""Compilation by Numba."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

from numba import njit

from qilib import source


def compiled(**options: Any) -> Callable[[Callable], Any]:
    """Return `numba.njit`, keeping the machine code on disk if there is anywhere to keep it.

    Numba watches only a function's own file, yet builds in what it takes from others. It names its
    files after the function, so that name gains a digest of all that the module imports.
    """

    def decorate(function: Callable) -> Any:
        if version := _version(function.__module__):
            function.__qualname__ += f"_{version}"
            with suppress(RuntimeError):  # a read-only installation, and no writable home
                return njit(cache=True, nogil=True, **options)(function)
        return njit(nogil=True, **options)(function)

    return decorate


@cache
def _version(module: str) -> str | None:
    """Return None after an edit, since the digest is of the code when `qilib` was imported."""
    return None if source.edited() else source.digest_of(module)[:10]
