"""One cycle of the ensemble Kalman filter on Lorenz 96, beside DAPPER's.

Both forecast the ensemble with fourth-order Runge–Kutta and make a perturbed-observation analysis
of 40 observations. Our time also covers the truth, the observations, and the RMS errors and
spread. DAPPER's leaves out the truth and observations, which it makes beforehand, and covers its
own larger set of statistics. So DAPPER is timed a second time with those statistics turned off.
"""

from benchmarks.timing import best_times  # isort: skip

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import dapper.da_methods
import dapper.stats
import dapper.tools.progressbar
from dapper.mods.Lorenz96.sakov2008 import HMM

import qilib

dapper.tools.progressbar.disable_progbar = True
MODEL, NETWORK = qilib.Lorenz96(), qilib.Network(range(40), error=1.0, every=1)


def cycle_times(method: qilib.EnKF | qilib.LETKF, peer: Callable[[], Any], cycles: int) -> str:
    """Return one row of the table, given our filter and a function that makes DAPPER's."""
    HMM.tseq.BurnIn, HMM.tseq.Ko = 0, cycles - 1
    truth, observations = HMM.simulate()

    def theirs() -> None:
        peer().assimilate(HMM, truth, observations)

    def theirs_bare() -> None:
        with mock.patch.object(dapper.stats.Stats, "assess", lambda *args, **kwargs: None):
            theirs()

    def ours() -> None:
        qilib.twin_experiment(MODEL, NETWORK, method, cycles)

    whole, bare, own = best_times({"peer": theirs, "bare": theirs_bare, "own": ours}, 3).values()
    return (
        f"{method.members} members: {1e3 * own / cycles:.2f} ms a cycle; "
        f"DAPPER {1e3 * whole / cycles:.2f} ms ({whole / own:.1f} times), or "
        f"{1e3 * bare / cycles:.2f} ms without its statistics ({bare / own:.1f} times)"
    )


def scaling(cycles: int) -> str:
    """Return the time for each cycle, and the peak memory, of a run of this length."""

    def run() -> None:
        qilib.twin_experiment(MODEL, NETWORK, qilib.EnKF(40, 1.06), cycles)

    seconds = best_times({"run": run}, 2)["run"]
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{cycles} cycles: {1e3 * seconds / cycles:.2f} ms each, {peak / 1e6:.2f} MB at the peak"


if __name__ == "__main__":
    for members, inflation, length in ((40, 1.06, 1000), (40, None, 1000), (1024, 1.06, 100)):
        rival = partial(dapper.da_methods.EnKF, "PertObs", N=members, infl=1.06)
        print(f"inflation {inflation},", cycle_times(qilib.EnKF(members, inflation), rival, length))
    print(scaling(1000), scaling(8000), sep="\n")
