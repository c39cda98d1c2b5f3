"""The four sizes of every experiment."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

from qilib import checks, moved

__getattr__ = moved.retired_class  # for stored settings


class Sized:
    """Settings that come in four sizes.

    ``QUICK`` and ``BOOK`` hold the changes to the defaults for a slow machine and for the build.
    ``FINE`` and ``PAPER`` each hold those beyond ``BOOK``: to the papers' truncation alone, and to
    their whole size.
    """

    QUICK: ClassVar[Mapping[str, Any]] = {}
    BOOK: ClassVar[Mapping[str, Any]] = {}
    FINE: ClassVar[Mapping[str, Any]] = {}
    PAPER: ClassVar[Mapping[str, Any]]

    @classmethod
    def sized(cls, size: str | None = None) -> Self:
        """Return size "quick", "book", "fine" or "paper"; by default ``QILIB_SIZE``, or "book"."""
        name = "QILIB_SIZE" if size is None else "size"
        size = (os.environ.get("QILIB_SIZE") or "book") if size is None else size
        changes = {"quick": cls.QUICK, "book": cls.BOOK}
        changes |= {"fine": {**cls.BOOK, **cls.FINE}, "paper": {**cls.BOOK, **cls.PAPER}}
        return replace(cls(), **changes[checks.choice(name, size, changes)])  # type: ignore[type-var]
