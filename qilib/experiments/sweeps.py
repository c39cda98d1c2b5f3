"""Making many runs, and gathering them into one labelled array."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import joblib
import xarray as xr
from threadpoolctl import threadpool_limits

from qilib import checks
from qilib.cache import folder
from qilib.progress import progress

__all__ = ["on_cluster", "stack", "sweep"]

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)
_CLIENT: ContextVar[Any] = ContextVar("client", default=None)


def stack(dim: str, labels: Iterable[Any], run: Callable[[Any], Labelled]) -> Labelled:
    """Join ``run(label)`` for each label along a new first dimension, padding with NaN."""
    labels = list(labels)
    return _joined(dim, labels, [run(label) for label in labels])


def sweep(
    dim: str, labels: Iterable[Any], run: Callable[[Any], Labelled], client: Any = None
) -> Labelled:
    """Like `stack`, but in parallel and with a progress bar.

    Cases go to local processes, one for each core or ``QILIB_WORKERS``, or else to the
    `distributed.Client` given here or to `on_cluster`. The book's experiments cache each finished
    case, so a sweep that is killed resumes.
    """
    labels, client = list(labels), client or _CLIENT.get()
    parts = _on_processes(labels, run) if client is None else _on_client(labels, run, client)
    return _joined(dim, labels, list(progress(parts, f"each {dim}", len(labels))))


@contextmanager
def on_cluster(client: Any) -> Iterator[None]:
    """Send every `sweep` inside the ``with`` block to a `distributed.Client`.

    Its workers need qilib, and should share one ``QILIB_CACHE``.
    """
    token = _CLIENT.set(client)
    try:
        yield
    finally:
        _CLIENT.reset(token)


def _local_workers() -> int:
    setting = os.environ.get("QILIB_WORKERS") or str(joblib.cpu_count())
    return checks.integer("QILIB_WORKERS", int(setting) if setting.isdigit() else setting)


def _on_processes(labels: list[Any], run: Callable[[Any], Labelled]) -> Iterator[Labelled]:
    workers = _local_workers()
    with joblib.parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
        # A worker that has loaded a long cycle looks to joblib like a leak. It is merely replaced.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
        pool = joblib.Parallel(workers if len(labels) > 1 else 1, return_as="generator")
        yield from pool(
            joblib.delayed(_alone)(run, label, os.getpid(), folder()) for label in labels
        )


def _on_client(
    labels: list[Any], run: Callable[[Any], Labelled], client: Any
) -> Iterator[Labelled]:
    if not hasattr(client, "submit"):
        raise ValueError(f"client must be a distributed.Client, not {client!r}")
    futures = [client.submit(_alone, run, label, os.getpid(), None, pure=False) for label in labels]
    return (future.result() for future in futures)


def _alone(run: Callable[[Any], Labelled], label: Any, parent: int, cache: Path | None) -> Labelled:
    """Run one case with one BLAS thread, whose rounding does not depend on the machine's cores."""
    if os.getpid() != parent:
        os.environ.update(QILIB_WORKERS="1", QILIB_PROGRESS="0")
        if cache is not None:  # local workers outlive a change of QILIB_CACHE
            os.environ["QILIB_CACHE"] = str(cache)
    with threadpool_limits(1):
        return run(label)


def _joined(dim: str, labels: list[Any], parts: list[Any]) -> Any:
    # A coordinate that is no index, such as the work done by each iteration, belongs to its run.
    own = [name for name, coord in parts[0].coords.items() if coord.ndim and name not in coord.dims]
    joined = xr.concat(parts, dim, join="outer", coords=own, compat="override")
    return joined.assign_coords({dim: labels})
