import functools
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import qilib
from qilib import cache
from qilib.experiments import hansen2000, pu1997a
from qilib.fingerprints import NoFingerprint, fingerprint
from qilib.models.atmosphere import kernels
from qilib.progress import progress

SCRIPT = """
import pathlib, sys, time, xarray as xr
from qilib import versioned
from qilib.cache import cached

@versioned("slow", 7)
@cached
def slow():
    with open("calls", "a") as log:
        log.write("x")
    time.sleep(float(sys.argv[1]))
    return xr.Dataset({"value": 7})

print(slow()["value"].item())
"""


@pytest.fixture
def counted(tmp_path, monkeypatch):
    monkeypatch.setenv("QILIB_CACHE", str(tmp_path / "cache"))
    calls = []

    @qilib.versioned("counted", 1)
    @cache.cached
    def run(model, scale=1.0):
        calls.append(model)
        return xr.Dataset({"x": ("i", scale * np.arange(1000.0))})

    return run, calls


def python(script, folder):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True).stdout


def start(folder, seconds):
    command = [sys.executable, "script.py", str(seconds)]
    return subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True)


def test_every_setting_is_part_of_the_key(counted):
    run, calls = counted
    xr.testing.assert_identical(run(qilib.Atmosphere()), run(model=qilib.Atmosphere(), scale=1.0))
    assert len(calls) == 1
    ground = qilib.Atmosphere().to_xarray(np.zeros(qilib.Atmosphere().size)).orography
    run(qilib.Atmosphere(physics=qilib.Physics(drag=2)))
    run(qilib.Atmosphere(orography=ground))
    run(qilib.Atmosphere(orography=ground / 2))
    assert run(qilib.Atmosphere(), 2.0).x[1] == 2
    assert len(calls) == 5


@pytest.mark.parametrize(
    "damage", [lambda b: b[:100], lambda b: b[:-9] + b"?" + b[-8:], lambda b: b""]
)
def test_a_damaged_file_is_computed_again(counted, damage):
    run, calls = counted
    first = run(None)
    (path,) = cache.folder().glob("*.nc")
    path.write_bytes(damage(path.read_bytes()))
    xr.testing.assert_identical(run(None), first)
    run(None)
    assert len(calls) == 2


def test_an_unusable_folder_costs_only_time(counted):
    cache.folder().write_text("a file in the way")
    with pytest.warns(RuntimeWarning, match="QILIB_CACHE"):
        assert counted[0](None).x[3] == 3


def test_processes_share_a_result_outlive_a_kill_and_notice_a_new_version(counted, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    with start(tmp_path, 100) as doomed:
        while not (tmp_path / "calls").exists() and doomed.poll() is None:
            time.sleep(0.05)
        doomed.kill()
    pair = [start(tmp_path, 1), start(tmp_path, 1)]
    assert [process.communicate()[0] for process in pair] == ["7\n", "7\n"]
    assert (tmp_path / "calls").read_text("utf-8") == "xx"
    (tmp_path / "script.py").write_text(SCRIPT.replace("7", "8"))
    assert start(tmp_path, 0).communicate()[0] == "8\n"


def test_the_key_notices_qilib_patched_in_memory(monkeypatch):
    def key():
        return fingerprint(qilib.Atmosphere(10, 4))

    before = key()
    qilib.Atmosphere(10, 4).initial_state(spin_up=2)
    assert key() == before
    with monkeypatch.context() as patch, pytest.raises(NoFingerprint):
        patch.setattr(kernels, "_mixed", lambda *values: values)
        key()
    monkeypatch.setattr("qilib.models.atmosphere.physics.BOUNDARY_LAYER_TOP", 0.8)
    assert key() != before


KEY = """
import pathlib, sys, qilib
from qilib.fingerprints import NoFingerprint, fingerprint
def edit(name, old, new):
    path = pathlib.Path("qilib", name)
    assert old in (text := path.read_text("utf-8"))
    path.write_text(text.replace(old, new), "utf-8")
{}
try:
    print(fingerprint(qilib.Lorenz96()))
except NoFingerprint:
    print("none")
"""


@pytest.mark.parametrize(
    ("edit", "matters"),
    [
        ('"models/lorenz.py", "forcing: float = 8.0", "forcing: float = 8.0 * 1"', True),
        ('"linear/memory.py", "import numpy", "import os, numpy"', True),
        ('"checks.py", "must be an integer", "has to be an integer"', False),
        ('"models/lorenz.py", "Parameters", "Arguments"', False),
        ('"methods/cycling/keeping.py", "import numpy", "import os, numpy"', False),
    ],
    ids=["the model", "what it imports", "a message", "a docstring", "a module that it never uses"],
)
def test_the_key_covers_the_code_that_runs_and_an_edit_after_import_has_none(
    tmp_path, edit, matters
):
    shutil.copytree(qilib.__path__[0], tmp_path / "qilib")
    before = fingerprint(qilib.Lorenz96())
    during, after = (python(KEY.format(s), tmp_path).strip() for s in (f"edit({edit})", ""))
    assert len(after) == len(before) and (after != before) == matters
    assert during in (["none"] if matters else ["none", before])


def test_every_strategy_and_scheme_of_ours_has_a_key_of_its_own():
    ours = [*hansen2000.STRATEGIES.values(), *pu1997a.ESTIMATES.values()]
    assert len(set(map(fingerprint, ours))) == len(ours)


def defined(source):
    namespace = {"__name__": "__main__", "hansen2000": hansen2000, "np": np, "qilib": qilib}
    exec(source, namespace | {"functools": functools}, namespace)
    return namespace["it"]


@pytest.mark.parametrize(
    "source",
    [
        "it = lambda s: 3",
        "it = functools.partial(max, 3)",
        "it = np.random.default_rng(0)",
        "it = functools.wraps(qilib.strategies.random_site)(lambda s: 3)",
        "it = functools.wraps(qilib.versioned('a', 1)(lambda s: 3))(lambda s: 4)",
        "class C:\n def __call__(self, s): return 3\nit = C().__call__",
        "class S(hansen2000.Settings): pass\nit = S()",
        "@qilib.versioned('a', 1)\nclass A: pass\nclass B(A): pass\nit = B()",
        "it = qilib.StepModel(lambda x: 0.9 * x, 3, 0.1)",
        "it = {'deep': [qilib.strategies.SingularVector(), np.array([len])]}",
        "it = []; it.append(it)",
        "it = (lambda r: qilib.versioned('a', 1)(lambda s: r))(np.random.default_rng(0))",
    ],
)
def test_code_from_elsewhere_is_run_each_time(counted, source):
    run, calls = counted
    foreign = defined(source)
    assert run(foreign).x[2] == run(foreign).x[2] == 2
    assert len(calls) == 2 and not list(cache.folder().glob("*.nc"))


@pytest.mark.parametrize(
    "source",
    [
        "it = qilib.versioned('a', N)(lambda s: 0)",
        "it = qilib.versioned('aN', 1)(lambda s: 0)",
        "it = functools.partial(qilib.versioned('a', 1)(lambda k, s: k), N)",
        "@qilib.versioned('a', 1)\nclass C: pass\nit = C(); it.site = {N}",
        "@qilib.versioned('a', 1)\nclass C: __slots__ = ['site']\nit = C(); it.site = N",
        "@qilib.versioned('a', 1)\nclass S(hansen2000.Settings): pass\nit = S(replicates=N)",
        "it = (lambda k: qilib.versioned('a', 1)(lambda s: k))(N)",
        "it = (lambda k: qilib.versioned('a', 1)(lambda s: k))(np.full(2, N))",
        "it = (lambda f: qilib.versioned('a', 1)(lambda s: f(s)))(lambda s: N)",
        "it = (lambda f: qilib.versioned('a', 1)(lambda s: f(s)))((lambda k: lambda s: k)(N))",
        "it = qilib.versioned('a', 1)(lambda s, k=N: k)",
        "it = qilib.versioned('a', 1)(lambda s, *, k=N: k)",
        "it = qilib.versioned('a', 1)(functools.partial(lambda k, s: k, N))",
        "it = qilib.versioned('a', 1)(type('C', (), {'site': N}))()",
        "it = (lambda k: qilib.versioned('a', 1)(type('C', (), {'__call__': lambda _: k})))(N)()",
    ],
)
def test_named_code_goes_by_its_name_version_and_settings(source):
    three, again, four = (fingerprint(defined(source.replace("N", n))) for n in "334")
    assert three == again != four


def test_versioned_without_its_arguments_is_refused():
    with pytest.raises(ValueError, match="name must be a string"):
        qilib.versioned(len, 1)


@pytest.mark.parametrize("workers", ["1", "2"])
def test_a_race_runs_the_strategy_that_now_has_the_name(counted, monkeypatch, workers):
    monkeypatch.setenv("QILIB_WORKERS", workers)
    settings = hansen2000.Settings("replacement", cycles=100, spin_up=0, replicates=2)
    for site in (3, 4):
        monkeypatch.setitem(hansen2000.STRATEGIES, "mine", defined(f"def it(s): return {site}"))
        assert (hansen2000.race(settings, ["mine"]).chosen.isel(site=site) == 1).all()


def test_a_model_keeps_the_ground_that_it_was_given():
    ground = qilib.Atmosphere(10, 4).to_xarray(np.zeros(qilib.Atmosphere(10, 4).size)).orography
    model = qilib.Atmosphere(10, 4, orography=ground)
    before = fingerprint(model)
    ground *= 0.5
    assert fingerprint(model) == before != fingerprint(qilib.Atmosphere(10, 4, orography=ground))
    with pytest.raises(ValueError, match="read-only"):
        model.orography[0] = 0


def test_threads_fill_and_read_the_cache_together(counted):
    run, calls = counted
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda n: run(None, n % 40).x[1].item(), range(120)))
    assert found == [n % 40 for n in range(120)] and len(calls) == 40


def test_a_cache_that_cannot_be_locked_is_still_read(counted, monkeypatch):
    def refuse(path):
        raise PermissionError(path)

    run, calls = counted
    run(None)
    monkeypatch.setattr(cache, "FileLock", refuse)
    assert run(None).x[2] == 2 and len(calls) == 1
    with pytest.warns(RuntimeWarning, match="QILIB_CACHE"):
        assert run(None, 2.0).x[2] == 4


def test_the_least_recently_used_results_go_first_and_nothing_else_does(counted, monkeypatch):
    run, calls = counted
    run("a")
    (first,) = cache.folder().glob("*.nc")
    others = [cache.folder() / name for name in ("mine.nc", f"run-{'0' * 20}-{'0' * 20}.nc")]
    for path in others:
        path.write_text("not the cache's")
    monkeypatch.setenv("QILIB_CACHE_MB", str(2.5e-6 * first.stat().st_size))
    for name in "bacab":
        run(name)
    assert calls == list("abcb")
    assert all(path.exists() for path in others) and len(list(cache.folder().glob("*.nc"))) == 4
    monkeypatch.setenv("QILIB_CACHE_MB", "plenty")
    with pytest.raises(ValueError, match="QILIB_CACHE_MB must be a number"):
        run("a")


def test_the_models_run_with_nowhere_to_keep_compiled_code(tmp_path):
    script = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = []; import qilib; "
        "print(qilib.Lorenz96().forecast([8.0] * 40, 3)[0], qilib.Atmosphere(5, 2).size)"
    )
    assert python(script, tmp_path) == "8.0 252\n"


@pytest.mark.parametrize(("setting", "shown"), [("", False), ("0", False), ("1", True)])
def test_bars_show_only_when_watched(monkeypatch, capsys, setting, shown):
    monkeypatch.setenv("QILIB_PROGRESS", setting)
    monkeypatch.setattr("qilib.progress.PATIENCE", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert list(progress(range(3), "counting")) == [0, 1, 2]
    assert ("counting" in capsys.readouterr().err) == shown


def test_a_result_comes_back_in_order_from_a_folder_with_any_name(tmp_path, monkeypatch):
    monkeypatch.setenv("QILIB_CACHE", str(tmp_path / "Åsa 李"))

    @qilib.versioned("ordered", 1)
    @cache.cached
    def run():
        return xr.Dataset({"z": ("i", [1.0]), "α": 2, "b": ("i", [True])}, {"i": ["one"], "c": 3})

    first, again = run(), run()
    xr.testing.assert_identical(again, first)
    assert list(again) == ["z", "α", "b"]
    (path,) = cache.folder().glob("*.nc")
    assert path.stat().st_size < 30_000


def test_compiled_code_follows_an_edit_to_a_file_that_it_only_imports(tmp_path):
    shutil.copytree(Path(qilib.__file__).parent, tmp_path / "qilib")
    script = (
        "import numpy; from qilib.models.atmosphere import water;"
        "print(water.saturated(numpy.array([280.0]))[0])"
    )
    before, path = (
        float(python(script, tmp_path)),
        tmp_path / "qilib/models/atmosphere/constants.py",
    )
    path.write_text(path.read_text("utf-8") + "REFERENCE_PRESSURE *= 2\n", "utf-8")
    assert float(python(script, tmp_path)) == pytest.approx(before / 2)
