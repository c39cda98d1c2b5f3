"""The record of long runs: its files, the command that writes them, and the check on its age."""

import json
import shutil
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import qilib.record
from qilib.experiments import observed, sweeps, weather
from qilib.experiments.scored import EXPERIMENTS
from qilib.experiments.sweeps import Experiment
from tools import chapters, ledger, record
from tools.record import __main__ as command
from tools.record import canary, stale


def test_no_entry_is_stale_without_saying_so():
    entries = record.entries()
    advice = [
        f"{record.command(entry)}  # {', '.join(changed)}"
        for entry, changed in stale.undeclared(entries)
    ]
    current = [entry for entry in entries if "stale" not in entry]
    assert current and all(entry["canary"].keys() & EXPERIMENTS for entry in current)
    assert not advice, "\n".join(
        ["These numbers have changed. Run `python -m tools.record.stale WHY`, or:", *advice]
    )


def test_a_race_is_labelled_with_the_cycles_that_it_ran():
    runs = [qilib.record.load(entry["path"]) for entry in record.entries()]
    races = [run for run in runs if "members" in run.attrs["label"] and "block" in run.dims]
    assert races
    for race in races:
        assert f" {100 * race.sizes['block']:,} cycles" in race.attrs["label"]


def test_the_record_that_ships_is_small():
    assert 0 < sum(path.stat().st_size for path in qilib.record.FOLDER.glob("*/*.nc")) < 3e6


@pytest.fixture(scope="module")
def sound():
    readings = canary.readings(["losses", "best_factors"])
    return {"size": "fine", "sizes": {}, "canary": readings}


@pytest.mark.parametrize(
    ("file", "old", "new", "group"),
    [
        ("models/atmosphere/model.py", "robert: float = 0.0", "robert: float = 0.01", "losses"),
        ("models/atmosphere/model.py", "= 120, 21, 15", "= 30, 21, 15", "set-up"),
        (
            "methods/cycling/kalman.py",
            "states + roots @ mean",
            "states - roots @ mean",
            "best_factors",
        ),
        ("models/atmosphere/model.py", "forecast_model", "plain_model", None),
    ],
    ids=["a filter's strength", "the spin-up", "the Kalman update", "a new name"],
)
def test_the_canary_notices_a_change_and_not_an_edit(
    sound, tmp_path, monkeypatch, file, old, new, group
):
    for name in ("qilib", "tools"):
        shutil.copytree(chapters.ROOT / name, tmp_path / name)
    source = tmp_path / "qilib" / file
    text = source.read_text(encoding="utf-8")
    assert old in text
    source.write_text(text.replace(old, new), encoding="utf-8")
    monkeypatch.setattr(canary, "ROOT", tmp_path)
    changed = canary.changes(sound, canary.readings([group] if group else sound["canary"]))
    assert any(c.startswith(group) for c in changed) if group else changed == []


def test_a_size_that_changed_its_meaning_is_stale():
    entry = {"size": "fine", "sizes": canary.sizes(["losses"], "fine"), "canary": {}}
    assert canary.changes(entry, {}) == []
    entry["sizes"]["weather"]["levels"] = 12
    assert canary.changes(entry, {}) == ["weather.Settings.levels"]


@pytest.mark.parametrize(("schemes", "share"), [(400, 0.25), (100, 0.6)])
def test_large_scores_are_packed_and_keep_their_labels_and_gaps(tmp_path, schemes, share):
    values = np.full((64, schemes), np.nan)
    values[:, :40] = np.random.default_rng(0).standard_normal((64, 40))
    labels = {"day": range(64), "scheme": [f"α {n}" for n in range(schemes)]}
    scores = xr.Dataset({"score": (("day", "scheme"), values)}, labels, {"format_version": 1})
    qilib.record.save(path := tmp_path / "scores.nc", scores)
    xr.testing.assert_allclose(qilib.record.load(path), scores, rtol=1e-6)
    assert path.stat().st_size < share * values.nbytes


def test_a_choice_of_cases_gets_a_cycle_long_enough_for_independent_ones():
    settings, cases = command.chosen("corrections", "quick", 40)
    label = command.labelled(settings, xr.Dataset(), 40)
    assert isinstance(settings, observed.Settings) and settings == settings.independent()
    assert (len(settings.case_days), cases, label) == (40, 40, "T21L8, 40 cases")
    assert settings._affordable(4).cases == 40  # even in an experiment that a build cuts short
    assert command.chosen("levers", "paper", 5)[0].replicates == 5


@pytest.fixture
def recorder(tmp_path, monkeypatch):
    """The command in a repository of its own, with an experiment that says where its cases ran."""

    def where(settings):
        import os

        ran = sweeps.sweep("case", range(settings.cases), lambda _: xr.DataArray(os.getpid()))
        return ran.to_dataset(name="process").assign_attrs(experiment="where", format_version=1)

    (tmp_path / "qilib").mkdir()
    (tmp_path / "qilib/code.py").write_text("")
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "-m", "Begin"]):
        subprocess.run([*git, *step], cwd=tmp_path, check=True, capture_output=True)
    monkeypatch.setattr(command, "ROOT", tmp_path)
    monkeypatch.setattr(command, "TALLIES", tmp_path)
    monkeypatch.setattr(canary, "readings", lambda _: {"where": {"process": 1.0}})
    monkeypatch.setitem(EXPERIMENTS, "where", Experiment(weather.Settings, where))
    monkeypatch.setitem(EXPERIMENTS, "broken", Experiment(weather.Settings, lambda _: 1 / 0))
    monkeypatch.setenv("QILIB_WORKERS", "1")
    return lambda *arguments: command.main([*arguments, "--folder", str(tmp_path / "record")])


def test_a_run_takes_a_size_and_a_cluster_and_counts_the_time_before_a_kill(recorder, tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "fine-3-where.seconds").write_text("600")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 3}
    with distributed.LocalCluster(n_workers=1, **local) as cluster:
        recorder("fine", "where", "--cases", "3", "--scheduler", cluster.scheduler_address)
        (entry,) = record.entries(tmp_path / "record")
        assert list(qilib.record.load(entry["path"])["process"]) == [cluster.workers[0].pid] * 3
    assert (entry["label"], entry["cores"], len(entry["commit"])) == ("T62L10, 3 cases", 3, 12)
    assert entry["minutes"] >= 10 and entry["processor"]
    assert record.command(entry) == "python -m tools.record fine where --cases 3"


def test_a_current_entry_is_skipped_and_a_declared_one_is_made_again(recorder, tmp_path, capsys):
    recorder("quick", "where")
    recorder("quick", "where")
    assert capsys.readouterr().out.endswith("where is already on record\n")
    path = tmp_path / "record/quick/where.nc"
    qilib.record.save(
        path, qilib.record.load(path).assign_attrs(canary=json.dumps({"a": {"b": 1}}))
    )
    assert stale.undeclared([record.read(path)])[0][1] == ["a: b"]

    stale.main(["The drag has changed.", str(path)])
    declared = [record.read(path)]
    assert stale.undeclared(declared) == []
    assert "| T21L8 (stale) | `where` | 8 |" in ledger.provenance(declared)
    assert "The drag has changed." in ledger.provenance(declared)
    recorder("quick", "where")
    assert "stale" not in record.read(path)


def test_the_command_goes_on_after_a_fault_and_counts_the_cores_it_had(
    recorder, tmp_path, monkeypatch, capsys
):
    monkeypatch.setenv("QILIB_WORKERS", "2")
    monkeypatch.setattr(command, "joblib", SimpleNamespace(cpu_count=lambda: 1))
    assert recorder("quick", "broken", "where", "--cases", "2") == 1
    assert "broken was not recorded" in capsys.readouterr().err
    assert record.read(tmp_path / "record/quick-2/where.nc")["cores"] == 1


def test_the_command_refuses_an_unknown_name_and_code_that_no_commit_holds(
    recorder, tmp_path, capsys
):
    (tmp_path / "qilib/code.py").write_text("changed = True")
    for name, message in [("nothing", "cannot record nothing"), ("where", "commit these changes")]:
        with pytest.raises(SystemExit):
            recorder("quick", name)
        assert message in capsys.readouterr().err
