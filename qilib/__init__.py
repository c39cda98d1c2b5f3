"""Tangent linear, adjoint and quasi-inverse models, and the methods built on them.

The names listed in ``__init__.pyi`` are the stable interface. Each is loaded on first use.
`qilib.experiments`, `qilib.plots` and `qilib.report` serve the book's chapters, and are imported
separately.
"""

import lazy_loader

from qilib import moved as _moved  # noqa: F401  # lets old pickles find their classes
from qilib import source as _source  # noqa: F401  # notes the code before it can be edited

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
