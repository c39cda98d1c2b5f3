"""Run experiments at one size, and put their scores on record.

An entry that is up to date is skipped, and finished cases are cached, so the same command resumes
a run that was killed.
"""

import argparse
import json
import platform
import re
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import joblib
import xarray as xr

from qilib import record
from qilib.cores import local_workers
from qilib.experiments import hansen2000, observed, sweeps
from qilib.experiments.scored import EXPERIMENTS
from tools.chapters import ROOT
from tools.record import SIZES, canary, read

TALLIES = ROOT / "_build" / "record"
HEARTBEAT = 5  # seconds of work that a kill may leave uncounted


def chosen(name: str, size: str, cases: int | None) -> tuple[Any, int]:
    """Return an experiment's settings, and their number of independent cases."""
    settings = EXPERIMENTS[name].family.sized(size)
    count = "replicates" if hasattr(settings, "replicates") else "cases"
    if isinstance(settings, observed.Settings):
        settings = settings.independent()
        if cases:
            settings = settings.shortened(cases, thrifty=False)
    elif cases:
        settings = replace(settings, **{count: cases})
    return settings, getattr(settings, count)


def labelled(settings: Any, scores: xr.Dataset, cases: int | None) -> str:
    """Return the name of a run. A race may stop short of its settings' cycles, so count them."""
    if isinstance(settings, hansen2000.Settings):
        cycles = hansen2000.BLOCK * scores.sizes.get("block", 0) or settings.cycles
        label = f"{settings.members:,} members, {cycles:,} cycles"
    elif hasattr(settings, "truncation"):
        label = f"T{settings.truncation}L{settings.levels}"
    else:
        label = f"runs of {settings.cases} cases"
    return label + f", {cases} cases" * bool(cases)


def make(path: Path, size: str, cases: int | None, about: dict[str, Any], again: bool) -> str:
    """Record one experiment unless it is up to date, and say what was done."""
    name, readings = path.stem, canary.readings([path.stem])
    if path.exists() and not again:
        entry = read(path)
        if "stale" not in entry and not canary.changes(entry, readings):
            return f"{name} is already on record"
    settings, count = chosen(name, size, cases)
    tally = TALLIES / f"{path.parent.name}-{name}.seconds"
    with _counting(tally):
        scores = EXPERIMENTS[name].run(settings)
    minutes = round(float(tally.read_text("utf-8")) / 60, 1)
    nested = {"sizes": json.dumps(canary.sizes([name], size)), "canary": json.dumps(readings)}
    label = labelled(settings, scores, cases)
    own = {"size": size, "label": label, "cases": count, "minutes": minutes}
    record.save(path, scores.assign_attrs(about | own | nested))
    tally.unlink()
    return f"recorded {name} in {minutes} minutes"


def main(arguments: list[str]) -> int:
    """Record each experiment in turn, and return the number that failed."""
    parser = argparse.ArgumentParser("python -m tools.record", description=__doc__)
    parser.add_argument("size", choices=SIZES)
    parser.add_argument("experiments", nargs="*", help="by default, those on the atmosphere")
    parser.add_argument("--cases", type=int, help="in place of the size's own number")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler to run the sweeps")
    parser.add_argument("--again", action="store_true", help="run even if the entry is current")
    parser.add_argument("--folder", type=Path, default=record.FOLDER, help="where to write")
    given = parser.parse_args(arguments)
    global_ones = [name for name, one in EXPERIMENTS.items() if hasattr(one.family, "truncation")]
    if unknown := set(given.experiments) - set(EXPERIMENTS):
        parser.error(f"cannot record {', '.join(unknown)}: choose from {', '.join(EXPERIMENTS)}")
    if given.cases is not None and given.cases < 2:
        parser.error(f"--cases must be at least 2, to give an interval, not {given.cases}")
    if changed := _git("status", "--porcelain", "--", "qilib", ":!qilib/recorded"):
        parser.error(f"the record names a commit, so commit these changes first:\n{changed}")

    about = {"commit": _git("rev-parse", "--short=12", "HEAD"), "processor": _processor()}
    cores, failures = min(local_workers(), joblib.cpu_count()), 0
    folder = given.folder / (f"{given.size}-{given.cases}" if given.cases else given.size)
    with ExitStack() as held:
        if given.scheduler:
            from distributed import Client

            client = held.enter_context(Client(given.scheduler))
            held.enter_context(sweeps.on_cluster(client))
            cores = sum(client.nthreads().values())
        for name in given.experiments or global_ones:
            try:
                run = given.size, given.cases, about | {"cores": cores}, given.again
                print(make(folder / f"{name}.nc", *run), flush=True)
            except Exception:  # a night's run should outlast one fault
                print(f"{name} was not recorded:\n{traceback.format_exc()}", file=sys.stderr)
                failures += 1
    return failures


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def _processor() -> str:
    with suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text("utf-8"))[0]
    return platform.processor() or platform.machine()


@contextmanager
def _counting(tally: Path) -> Iterator[None]:
    """Keep the seconds spent in a file, so that a resumed run counts them."""
    start, finished = time.monotonic(), threading.Event()
    with suppress(OSError, ValueError):  # nothing was spent before
        start -= float(tally.read_text("utf-8"))
    tally.parent.mkdir(parents=True, exist_ok=True)

    def count() -> None:
        last = False
        while not last:
            last = finished.wait(HEARTBEAT)
            tally.write_text(f"{time.monotonic() - start:.1f}", "utf-8")

    counter = threading.Thread(target=count, daemon=True)
    counter.start()
    try:
        yield
    finally:
        finished.set()
        counter.join()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
