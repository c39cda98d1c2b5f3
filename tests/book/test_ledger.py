"""The rule that gives each claim one outcome, and the ledger and the boxes that show it."""

import pytest
from nbformat.v4 import new_code_cell, new_notebook, new_output

from qilib.report import Findings, Verdict
from tools import ledger, outcomes
from tools.outcomes import BUILD


@pytest.fixture(autouse=True)
def at_book_size(monkeypatch):
    monkeypatch.delenv("QILIB_SIZE", raising=False)


def verdict(met, ours="built", name=None):
    return Verdict("pu1997a-sec5d", claim="", ours=ours, central={"x": met}, name=name)


def recorded(box, size="fine", cases=16, stale=False):
    data, metadata = box._repr_mimebundle_()
    answer = {"criteria": data["text/plain"].split("\n")[1:], "html": data["text/html"]}
    return answer | metadata.get("verdict", {}) | {"size": size, "cases": cases, "stale": stale}


def page(box, **runs):
    data, metadata = box._repr_mimebundle_()
    output = new_output("display_data", data, metadata=metadata | {"recorded": runs})
    return new_notebook(cells=[new_code_cell(outputs=[output])])


def shown(notebook):
    outcomes.lead_with_the_best(notebook)
    return notebook.cells[0].outputs[0].data["text/html"].split("<details>")


@pytest.mark.parametrize(
    ("built", "runs", "expected"),
    [
        (True, {"fine": (False, "fine")}, "fine"),
        (True, {"fine": (False, "fine"), "paper": (True, "paper", 8)}, "paper"),
        (True, {"fine": (None, "fine")}, BUILD),
        (True, {"long": (False, "book", 120)}, "long"),
        (True, {"long": (None, "book", 120)}, "long"),
        (None, {"short": (True, "fine", 8), "long": (None, "fine", 16)}, "long"),
        (True, {"long": (False, "book", 120), "fine": (True, "fine")}, "fine"),
        (None, {"long": (None, "book", 120), "fine": (None, "fine")}, "long"),
        (None, {"quick": (True, "quick", 120)}, BUILD),
        (None, {"fine": (True, "fine", 16, True)}, BUILD),
    ],
)
def test_the_largest_run_that_decides_leads_whichever_way_it_goes(built, runs, expected):
    runs = {name: recorded(verdict(met), *more) for name, (met, *more) in runs.items()}
    (row,) = ledger.entries({"recovery": page(verdict(built), **runs)})
    assert row.leading == expected


def test_the_box_and_the_ledger_lead_with_the_same_run_and_fold_the_other():
    notebook = page(verdict(True), T62=recorded(verdict(False, "finer")))
    rows = ledger.entries({"recovery": notebook})
    for visible, folded in (shown(notebook), ledger.tables(rows).split("<details")):
        assert "not reproduced" in visible.lower() and "T62" in visible and "finer" in visible
        assert "built" not in visible and "With this build: <i>reproduced</i>. built" in folded
    assert 'href="recovery.html#verdict-pu1997a-sec5d"' in ledger.tables(rows)
    assert "<b>1</b> not reproduced" in ledger.overview(rows)
    assert ledger.undecided(rows) == "None."
    assert "built" in ledger.undecided(ledger.entries({"recovery": page(verdict(None))}))


def test_findings_say_what_the_record_decided_otherwise_and_not_what_it_left_open():
    other = recorded(Findings({"a": False, "b": None, "c": True, "d": True}))
    _, folded = shown(page(Findings({"a": True, "b": True, "c": None, "d": True}), T62=other))
    assert "“a” is <i>not met</i> with T62." in folded and "“c” is <i>met</i> with T62." in folded
    assert "“b”" not in folded and "“d”" not in folded


def test_a_link_lands_on_its_verdict_and_may_not_contradict_the_record():
    (row,) = ledger.entries({"recovery": page(verdict(True), T62=recorded(verdict(False)))})
    claims = {row.name: (row.link, row.runs)}
    linked = outcomes.link_claims("It [fails](fails:pu1997a-sec5d).", claims)
    assert linked == 'It <a href="recovery.html#verdict-pu1997a-sec5d">fails</a>.'
    with pytest.raises(ValueError, match="out of date: T62 has 'not reproduced'"):
        outcomes.link_claims("[holds](holds:pu1997a-sec5d)", claims)
    with pytest.raises(ValueError, match="names no verdict"):
        outcomes.link_claims("[holds](holds:pu1997a-fig99)", claims)


def test_two_verdicts_may_not_share_a_name():
    with pytest.raises(ValueError, match="two verdicts are called 'pu1997a-sec5d'"):
        ledger.entries({"one": page(verdict(True)), "other": page(verdict(True))})


@pytest.mark.parametrize(
    ("code", "warned"),
    [
        ('record.run("fine", "losses")', True),
        ('record.run("fine", "recovery")', False),
    ],
)
def test_a_page_that_reads_a_stale_run_says_so(code, warned):
    notebook, stale = new_notebook(cells=[new_code_cell(code)]), {"stale": "It has changed."}
    ledger.warn_of_stale(notebook, [{"experiment": "losses"} | stale])
    assert ("It has changed." in notebook.cells[0].source) == warned
