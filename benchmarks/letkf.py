"""One cycle of the LETKF on Lorenz 96 beside DAPPER's, and how its cost grows with the ring.

The two are timed as in `benchmarks.enkf`. DAPPER also rotates its ensemble at random, and by
default analyses two sites at a time.
"""

from benchmarks.timing import best_times  # isort: skip

import tracemalloc

import dapper.da_methods

import qilib
from benchmarks.enkf import HMM, NETWORK, cycle_times


def scaling(sites: int) -> str:
    """Return the time for each cycle, and the peak memory, with every site observed."""
    ring, cycles = qilib.Lorenz96(sites), max(4, 40_000 // sites)
    truth = ring.initial_state(spin_up=200)

    def run() -> None:
        method = qilib.LETKF(20, 4, 1.04)
        qilib.twin_experiment(ring, qilib.Network(), method, cycles, nature_start=truth)

    seconds = best_times({"run": run}, 2)["run"] / cycles
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{sites} sites: {1e6 * seconds / sites:.1f} µs and {peak / sites:.0f} bytes for each"


def scores() -> str:
    """Return the analysis errors of both filters, over 4,000 cycles."""
    HMM.tseq.Ko, HMM.tseq.BurnIn = 4000, 10
    peer = dapper.da_methods.LETKF(N=7, rot=True, infl=1.04, loc_rad=4)
    peer.assimilate(HMM, *HMM.simulate())
    own = qilib.twin_experiment(qilib.Lorenz96(), NETWORK, qilib.LETKF(7, 4, 1.04), 4000)
    theirs = peer.stats.err.rms.a[200:].mean()
    return f"RMS error {own['analysis_rmse'][200:].mean():.3f}; DAPPER {theirs:.3f}"


if __name__ == "__main__":
    settings = {"N": 7, "rot": True, "infl": 1.04, "loc_rad": 4}
    print(cycle_times(qilib.LETKF(7, 4, 1.04), lambda: dapper.da_methods.LETKF(**settings), 300))
    print(scores(), *(scaling(sites) for sites in (1000, 10_000, 100_000)), sep="\n")
