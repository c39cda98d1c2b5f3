"""Files that each released commit wrote still open, and give what they gave."""

import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qilib
from tests.released import kept

ARCHIVES = {path.stem: path for path in Path(__file__).parent.glob("*.zip")}
PICKLES = [
    (release, name.removesuffix(".pickle"))
    for release, path in sorted(ARCHIVES.items())
    for name in zipfile.ZipFile(path).namelist()
    if name.endswith(".pickle")
]


def stored(release, name):
    with zipfile.ZipFile(ARCHIVES[release]) as archive:
        return archive.read(name)


@pytest.mark.parametrize("release, name", PICKLES)
@pytest.mark.filterwarnings("ignore::qilib.FilterDivergenceWarning")
def test_a_pickle_goes_on_as_it_would_have(release, name):
    thing = pickle.loads(stored(release, f"{name}.pickle"))
    expected = np.load(io.BytesIO(stored(release, f"{name}.npy")))
    use = kept.THINGS[name.split("/")[0]][1]
    again = pickle.loads(pickle.dumps(thing))
    for one in (thing, again):
        np.testing.assert_allclose(
            kept.numbers(use, one), expected, rtol=1e-6, atol=1e-12 * abs(expected).max()
        )


@pytest.mark.parametrize("release", sorted(ARCHIVES))
def test_netcdf_results_open_and_can_be_used(release, tmp_path):
    old = {}
    for name, now in kept.results().items():
        (path := tmp_path / f"{name}.nc").write_bytes(stored(release, path.name))
        old[name] = xr.load_dataset(path)
        assert old[name].attrs["format_version"] == 1
        for key, field in old[name].items():
            xr.testing.assert_allclose(field, now[key], atol=1e-9 * float(abs(field).max()))
    x = kept.AIR.from_sigma_levels(old["fields"])
    assert kept.AIR.energy(x - kept.AIR.initial_state(spin_up=3)) < 1e-12
    system = kept.RING, kept.NETWORK, qilib.ThreeDVar(0.5)
    assert qilib.iterated_cycle(*system, old["cycle"], [3], [1]).sizes["cycle"] == 1


def test_a_moved_class_is_found_by_a_process_that_has_imported_nothing():
    script = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    given = stored("efb17bf", "Assimilation/used.pickle")
    assert subprocess.check_output([sys.executable, "-c", script], input=given).split() == [
        b"Assimilation"
    ]
