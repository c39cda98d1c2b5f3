"""The chapters' reader of the record, on an entry that holds verdicts in words."""

import numpy as np
import pytest
import xarray as xr

from qilib import Estimate, long_runs
from qilib.report import above
from tools.record import sentences


@pytest.fixture
def run(tmp_path, monkeypatch):
    criteria = ["✓ met: it grows", "✗ not met: it grows fast", "? too close to call: it tilts"]
    entry = {
        "verdicts": [{"source": "klinker-fig7", "outcome": "partly", "criteria": criteria}],
        "findings": ["✓ met: it helps", "✓ met: said twice", "✗ not met: said twice"],
        "numbers": {"lead": "−0.012 ± 0.020", "share": "0.26"},
        "curves": xr.Dataset({"curve": ("n", [0.5, None])}).to_dict(),
    }
    (tmp_path / "paper-8").mkdir()
    sentences.save(tmp_path / "paper-8/limits.json", entry)
    monkeypatch.setattr(long_runs, "FOLDER", tmp_path)
    return long_runs.Run("paper-8")


def test_numbers_curves_and_answers_come_back(run):
    assert run.number("lead") == Estimate(-0.012, 0.02)
    assert run.number("share") == Estimate(0.26, 0)
    assert run.curves("limits").equals(xr.Dataset({"curve": ("n", [0.5, float("nan")])}))
    assert run.outcome("klinker-fig7") == "partly"
    asked = ("it grows", "it grows fast", "it tilts")
    assert [run.answer("klinker-fig7", statement) for statement in asked] == [True, False, None]
    assert run.answer("limits", "it helps") is True


def test_what_the_record_does_not_hold_is_an_error_and_not_a_no(run):
    with pytest.raises(KeyError, match="paper-8 has 0 answers to 'it shrinks'"):
        run.answer("klinker-fig7", "it shrinks")
    with pytest.raises(KeyError, match="2 answers to 'said twice'"):
        run.answer("limits", "said twice")
    with pytest.raises(KeyError, match="0 answers to 'growth'"):
        run.number("growth")
    with pytest.raises(FileNotFoundError, match=r"no run in .*fine"):
        long_runs.Run("fine")


def test_a_narrow_margin_on_record_is_held_and_an_open_one_fails():
    tests = {"narrow": above(Estimate(1, 0.9), 0), "open": above(Estimate(1, 1.1), 0)}
    assert repr(long_runs.on_record(tests)).split("\n")[1:] == ["✓ met: narrow", "✗ not met: open"]
    assert repr(long_runs.on_record({"NumPy's": np.True_})).endswith("✓ met: NumPy's")
