"""The ledger, and the notes that it adds to the chapters."""

from pathlib import Path

import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from qilib.report import Findings, Verdict
from tools import ledger
from tools.record import sentences

RUN = {"label": "T62", "size": "fine", "chapter": "recovery", "path": Path("fine/recovery.json")}


def page(*boxes):
    bundles = [box._repr_mimebundle_() for box in boxes]
    outputs = [new_output("display_data", data, metadata=extra) for data, extra in bundles]
    return new_notebook(cells=[new_code_cell(outputs=outputs)])


def verdict(name=None):
    return Verdict("pu1997a-sec5d", claim="", ours="", central={"x": True}, name=name)


def in_words(outcome, central="x"):
    criteria = [f"✓ met: {central}"]
    return {"source": "pu1997a-sec5d", "outcome": outcome, "ours": "", "criteria": criteria}


def notes(notebook):
    ledger.note_differences(notebook)
    return [output.data["text/html"] for output in notebook.cells[0].outputs]


def test_a_box_says_when_the_record_differs_and_the_ledger_shows_both():
    notebook, outcomes = page(verdict(), verdict("second")), ["reproduced", "not reproduced"]
    sentences.add_answers(notebook, "T62", {"verdicts": list(map(in_words, outcomes))})
    first, second = notes(notebook)
    assert "record" not in first
    assert "#row-second" in second and "<i>not reproduced</i> with T62" in second

    rows = ledger.entries({"recovery": notebook})
    built, recorded = ledger.overview(rows, [RUN]).split("this build")[1].split("record: T62")
    assert (built.count("✓"), recorded.count("✓"), recorded.count("✗")) == (2, 1, 1)
    assert ledger.tables(rows).count("Record, T62") == 2
    assert 'id="row-second"><td><a href="recovery.html#verdict-second"' in ledger.tables(rows)


def test_a_verdict_in_words_is_left_out_if_it_answered_another_question():
    notebook = page(verdict())
    sentences.add_answers(notebook, "T62", {"verdicts": [in_words("not reproduced", "y")]})
    assert "record" not in notes(notebook)[0]


def test_findings_say_what_the_record_decided_otherwise_and_not_what_it_left_open():
    notebook = page(Findings({"a": True, "b": True}), Findings({"a": True, "c": None, "d": True}))
    old = ["✓ met: a", "? too close to call: b", "✗ not met: a", "✓ met: c"]
    sentences.add_answers(notebook, "T62", {"findings": old})
    first, second = notes(notebook)
    assert "record" not in first
    assert "“a” is <i>not met</i> with T62; “c” is <i>met</i> with T62." in second


def test_two_verdicts_may_not_share_a_name():
    with pytest.raises(ValueError, match="two verdicts are called 'pu1997a-sec5d'"):
        ledger.entries({"one": page(verdict()), "other": page(verdict())})


@pytest.mark.parametrize(("folder", "warned"), [("fine", True), ("quick", False)])
def test_a_page_that_reads_a_stale_run_says_so(folder, warned):
    notebook = new_notebook(cells=[new_code_cell(f'run = Run("{folder}")')])
    ledger.warn_of_stale(notebook, [RUN | {"stale": "The levels have changed."}])
    assert ("The levels have changed." in notebook.cells[0].source) == warned
