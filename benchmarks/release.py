"""The present code beside a released commit: ``python -m benchmarks.release [COMMIT]``.

Each runs in a process of its own, and the two take turns at every measurement.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

ROOT, RELEASE, ROUNDS, MEMBERS = Path(__file__).parents[1], "e53a085", 12, 20
TIMER = """
import os, sys, time, numpy as np, qilib
for line in sys.stdin:
    start = time.perf_counter()
    exec(line)
    print(time.perf_counter() - start, flush=True)
"""
SET_UP = (
    "model = qilib.Atmosphere({}); x = model.initial_state(spin_up=2); "
    "dx = x - model.initial_state(1, spin_up=2); L = model.linearize(x, {}); "
    f"members = x + np.outer(range({MEMBERS}), dx / {MEMBERS})"
)
WORKERS = "os.environ['QILIB_WORKERS'] = '{}'; "


def timed(process: subprocess.Popen, line: str) -> float:
    """Return the seconds that a line of code takes in one of the processes."""
    assert process.stdin and process.stdout
    print(line, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(processes: list[subprocess.Popen], truncation: int, levels: int, steps: int) -> None:
    """Print the milliseconds for a step of one member: released, in double, and in single."""
    for process, more in zip(processes, ["", "", ", precision='single'"], strict=True):
        timed(process, SET_UP.format(f"{truncation}, {levels}{more}", steps))
    runs = {"forecast": (f"model.forecast(x, {steps})", steps)}
    runs |= {"tangent": ("L @ dx", steps), "adjoint": ("L.T @ dx", steps)}
    for cores in (1, 2) if truncation < 42 else ():
        line = WORKERS.format(cores) + "model.forecast(members, 9)"
        runs[f"{MEMBERS} members, {cores} of the cores"] = line, 9 * MEMBERS
    for name, (line, count) in runs.items():
        rounds = [[timed(process, line) for process in processes] for _ in range(ROUNDS)]
        old, double, single = (1e3 * min(times) / count for times in zip(*rounds, strict=True))
        print(
            f"T{truncation}L{levels} {name}: {old:.2f}, {double:.2f} and {single:.2f} ms. "
            f"Double is {old / double:.2f} times the release, "
            f"and single {double / single:.2f} times double",
            flush=True,
        )


def main(commit: str = RELEASE) -> None:
    """Unpack the release, and compare it at four resolutions."""
    with ExitStack() as held:
        folder = held.enter_context(tempfile.TemporaryDirectory())
        archive = subprocess.check_output(["git", "archive", commit, "qilib"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=folder, check=True)
        settings = os.environ | {"OPENBLAS_NUM_THREADS": "1", "QILIB_PROGRESS": "0"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": settings}
        processes = [
            held.enter_context(subprocess.Popen([sys.executable, "-c", TIMER], cwd=tree, **pipes))
            for tree in (folder, ROOT, ROOT)
        ]
        for size in [(21, 8, 36), (31, 8, 24), (62, 10, 8), (62, 28, 4)]:
            compare(processes, *size)


if __name__ == "__main__":
    main(*sys.argv[1:])
