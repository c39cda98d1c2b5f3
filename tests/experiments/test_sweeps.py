import importlib
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import distributed
import numpy as np
import psutil
import pytest
import xarray as xr
from threadpoolctl import threadpool_info, threadpool_limits

from qilib.experiments import hansen2000, kalnay2000, observed, weather, workers
from qilib.experiments.sweeps import on_cluster, stack, sweep


def test_results_do_not_depend_on_the_number_of_workers(monkeypatch):
    def case(seed):
        return xr.Dataset({"draw": np.random.default_rng(seed).random(), "process": os.getpid()})

    runs = []
    for count in ("1", "2"):
        monkeypatch.setenv("QILIB_WORKERS", count)
        runs.append(sweep("seed", range(4), case))
    assert runs[0].draw.equals(runs[1].draw)
    assert (runs[0].process == os.getpid()).all() and (runs[1].process != os.getpid()).all()
    monkeypatch.setenv("QILIB_WORKERS", "many")
    with pytest.raises(ValueError, match="QILIB_WORKERS must be an integer"):
        sweep("seed", range(4), case)


@pytest.mark.parametrize("module", [hansen2000, kalnay2000, observed, weather])
def test_one_variable_chooses_the_size(monkeypatch, module):
    monkeypatch.setenv("QILIB_SIZE", "paper")
    assert (
        module.Settings.sized() == module.Settings.sized("paper") != module.Settings.sized("book")
    )
    changes = {hansen2000: {"cycles": 1000, "replicates": 2}, observed: {"calibrated": True}}
    assert module.Settings.sized("quick") == module.Settings(**changes.get(module, {}))
    monkeypatch.setenv("QILIB_SIZE", "huge")
    with pytest.raises(ValueError, match="QILIB_SIZE must be one of"):
        module.Settings.sized()


def test_a_dask_sweep_survives_a_killed_worker_and_saves_each_case(tmp_path, monkeypatch):
    monkeypatch.setenv("QILIB_CACHE", str(tmp_path / "cluster"))
    settings = hansen2000.Settings(
        members=60, cycles=100, spin_up=0, replicates=6, noise=0.2, islands=True
    )

    def saved():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "cluster").glob("*.nc")}

    def race():
        return hansen2000.race(settings, ["uncertainty"], [1, 4])

    def race_on(client):
        with on_cluster(client):
            return race()

    cluster = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.Client(**cluster) as client, ThreadPoolExecutor() as background:
        victim = next(iter(client.run(os.getpid).values()))
        running = background.submit(race_on, client)
        while not saved() and not running.done():
            time.sleep(0.01)
        os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        assert len(saved()) < 12
        on_dask = running.result(timeout=300)

    # As after a killed sweep: only the missing case is computed.
    next(iter(saved())).unlink()
    kept = saved()
    monkeypatch.setenv("QILIB_WORKERS", "1")
    assert race().identical(on_dask)
    assert len(saved()) == 12 and kept.items() < saved().items()
    monkeypatch.setenv("QILIB_CACHE", str(tmp_path / "serial"))
    assert race().identical(on_dask)


def test_a_dask_sweep_finishes_with_four_threads_to_a_worker(tmp_path, monkeypatch):
    monkeypatch.setenv("QILIB_CACHE", str(tmp_path / "cluster"))
    settings = hansen2000.Settings("replacement", cycles=100, spin_up=0, replicates=12)
    cluster = {"n_workers": 1, "threads_per_worker": 4, "dashboard_address": None}
    with distributed.Client(**cluster, host="127.0.0.1") as client, on_cluster(client):
        computed, read = (hansen2000.race(settings, ["random", "none"]) for _ in range(2))
    assert len(list((tmp_path / "cluster").glob("*.nc"))) == 24
    monkeypatch.setenv("QILIB_CACHE", str(tmp_path / "serial"))
    monkeypatch.setenv("QILIB_WORKERS", "1")
    serial = hansen2000.race(settings, ["random", "none"])
    assert serial.identical(computed) and serial.identical(read)


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Write and import a reader's module, with two workers at hand."""
    monkeypatch.setenv("QILIB_WORKERS", "2")
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def write(name, text):
        (tmp_path / f"{name}.py").write_text(text, "utf-8")
        importlib.invalidate_caches()

    yield write
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


def on_workers(function):
    found = sweep("n", range(4), lambda _: xr.Dataset({"it": function(), "pid": os.getpid()}))
    assert (found.pid != os.getpid()).all()
    return set(found.it.values.tolist())


def test_workers_run_a_module_as_it_is_in_memory(project):
    project("tuning", "SITE = 3\ndef site(): return SITE")
    tuning = importlib.import_module("tuning")
    assert on_workers(tuning.site) == {3}
    tuning.SITE = 4
    assert on_workers(tuning.site) == on_workers(lambda: tuning.SITE) == {4}
    project("tuning", "def site(): return 5")
    assert on_workers(tuning.site) == {4}
    assert on_workers(importlib.reload(tuning).site) == {5}


def test_workers_forget_a_module_that_they_imported_themselves(project):
    for site in (3, 17):
        project("late", f"SITE = {site}")
        assert on_workers(lambda: importlib.import_module("late").SITE) == {site}


def test_workers_have_the_present_environment_and_folder(project, monkeypatch, tmp_path):
    for size, cycles in [("quick", 1000), ("paper", 8000)]:
        monkeypatch.setenv("QILIB_SIZE", size)
        assert on_workers(lambda: hansen2000.Settings.sized().cycles) == {cycles}
    monkeypatch.chdir(tmp_path)
    assert on_workers(os.getcwd) == {os.getcwd()}


def test_a_warning_comes_back_from_a_worker(project):
    with pytest.warns(UserWarning, match="lost the truth"):
        on_workers(lambda: warnings.warn("lost the truth", stacklevel=1) or 0)


def test_what_workers_could_not_run_is_run_here(project, monkeypatch, caplog):
    lock = threading.Lock()
    assert not sweep("n", [0, 1], lambda _: xr.DataArray(lock.locked())).any()
    assert "cannot pickle" in caplog.text
    monkeypatch.setattr(hansen2000, "ERROR", 0.4)
    errors = sweep("n", [1, 2], lambda n: xr.DataArray(hansen2000.Settings().network(n).error))
    assert errors.values.tolist() == [0.4, 0.2]


def test_workers_end_with_a_killed_parent(tmp_path):
    script = (
        "import os, time; from qilib.experiments.sweeps import sweep; "
        "sweep('n', [0, 1], lambda n: (open(str(os.getpid()), 'w'), time.sleep(600)))"
    )
    settings = os.environ | {"QILIB_WORKERS": "2"}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, env=settings) as parent:
        while len(list(tmp_path.iterdir())) < 2 and parent.poll() is None:
            time.sleep(0.05)
        workers = [psutil.Process(int(path.name)) for path in tmp_path.iterdir()]
        parent.kill()

    def alive(worker):
        try:
            return worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    patience = time.time() + 60
    while any(map(alive, workers)) and time.time() < patience:
        time.sleep(0.1)
    assert len(workers) == 2 and not any(map(alive, workers))


THREADS = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}


def test_a_failed_dask_sweep_leaves_no_case_waiting():
    with distributed.Client(n_workers=1, threads_per_worker=1, **THREADS) as client:
        submitted, submit = [], client.submit
        client.submit = lambda *a, **k: submitted.append(submit(*a, **k)) or submitted[-1]
        with pytest.raises(ZeroDivisionError):
            sweep("n", range(30), lambda n: time.sleep(0.1 + 0 / n), client)
        assert len(submitted) == 30 and all(future.done() for future in submitted)


def test_the_first_case_to_end_does_not_lift_the_limit_on_blas(monkeypatch, request):
    monkeypatch.setenv("QILIB_WORKERS", "1")
    started, ended = threading.Event(), threading.Event()

    def threads():
        return max(pool["num_threads"] for pool in threadpool_info())

    def slow(_):
        started.set()
        ended.wait(60)
        return xr.DataArray(threads())

    request.addfinalizer(workers._hand_over_blas)
    request.addfinalizer(threadpool_limits(2).restore_original_limits)
    workers._hand_over_blas()
    with ThreadPoolExecutor() as pool:
        before, later = threads(), []

        def quick(_):
            later.append(pool.submit(sweep, "n", [0], slow))
            return xr.DataArray(started.wait(60))

        sweep("n", [0], quick)
        ended.set()
        assert later[0].result().item() == 1 and threads() == before


def test_each_case_keeps_its_own_coordinates_and_lends_no_attribute():
    def case(n):
        coords = {"level": 100 * n, "shared": "yes"} | ({"rare": 7} if n == 2 else {})
        return xr.DataArray(1.0, coords, attrs={"seed": n, "units": "m"})

    found = stack("n", [1, 2], case)
    assert found.level.values.tolist() == [100, 200] and found.shared.item() == "yes"
    np.testing.assert_array_equal(found.rare, [np.nan, 7])
    assert found.attrs == {"units": "m"}


@pytest.mark.parametrize("labels", [[(1, 2), (3, 4)], [(1,), (2, 3)], [1, "a"], [None, 0.5]])
def test_any_label_comes_back_as_it_was_given(labels):
    assert stack("n", labels, lambda _: xr.DataArray(0)).n.values.tolist() == labels


def test_no_labels_are_refused():
    with pytest.raises(ValueError, match="labels must name at least one"):
        sweep("n", [], xr.DataArray)
