"""Writes the ledger page from the verdicts in the executed chapters, and those on record."""

import re
from collections import Counter
from dataclasses import dataclass, field
from html import escape
from itertools import groupby

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell

from qilib.report import MARKS, PAPERS, PLACES, SOURCE, place
from tools import record
from tools.chapters import code_cells

SUBJECTS = {
    "kalnay2000": "inverse 3D-Var",
    "pu1997a": "the quasi-inverse",
    "pu1997b": "the iterated cycle",
    "hansen2000": "adaptive observations",
    "klinker": "key analysis errors",
}
TITLES = {paper: f"{PAPERS[paper]}: {subject}" for paper, subject in SUBJECTS.items()}
REDRAWN, BUILD = "redrawn", "this build"
SIGNS = {"reproduced": "✓", "partly": "~", "not reproduced": "✗", "too close to call": "?"}


@dataclass(frozen=True)
class Entry:
    """One row of the ledger. What is ``recorded`` goes by the label of each run."""

    name: str
    source: str
    link: str
    outcome: str = REDRAWN
    claim: str = "A schematic, a set-up or a table of definitions."
    ours: str = ""
    recorded: dict[str, dict[str, str]] = field(default_factory=dict)


def warn_of_stale(notebook: NotebookNode, runs: list[record.Entry]) -> None:
    """Put a warning above the first cell that reads a run with entries declared stale."""
    for position, cell in enumerate(notebook.cells):
        folders = re.findall(r'Run\("(.+?)"\)', cell.source)
        read = [run for run in runs if "chapter" in run and run["path"].parent.name in folders]
        if reasons := _reasons(read):
            title = "Some of the recorded runs shown here are stale"
            link = "[The ledger](the-record) lists them."
            text = f"```{{admonition}} {title}\n:class: warning\n{' '.join(reasons)} {link}\n```"
            notebook.cells.insert(position, new_markdown_cell(text, id="stale-record"))
            return


def _reasons(runs: list[record.Entry]) -> list[str]:
    return sorted({run["stale"] for run in runs if "stale" in run})


def note_differences(notebook: NotebookNode) -> None:
    """Add a line to each box of a verdict or of findings, if the record has another answer."""
    for output in (output for cell in code_cells(notebook) for output in cell.outputs):
        recorded = output.get("metadata", {}).get("recorded", {})
        if not recorded:
            continue
        if verdict := output.metadata.get("verdict"):
            anchor = f"row-{verdict['name']}"
            others = [
                f"<i>{other['outcome']}</i> with {escape(name)}"
                for name, other in recorded.items()
                if other["outcome"] != verdict["outcome"]
            ]
        else:
            anchor, others = "the-record", _decided_otherwise(output.data["text/plain"], recorded)
        if others:
            link = f'<a href="ledger.html#{anchor}">The record</a>'
            note = f'<p class="recorded">{link} of other runs differs: {"; ".join(others)}.</p>'
            shown = output.data["text/html"].replace("</summary>", ", and other runs</summary>")
            output.data["text/html"] = shown.replace("</details>", f"{note}</details>")


def _decided_otherwise(findings: str, recorded: dict[str, dict]) -> list[str]:
    others = []
    for mark, _, words in (line.partition(": ") for line in findings.split("\n")[1:]):
        for answer in (MARKS[True], MARKS[False]):
            names = [
                name for name, run in recorded.items() if f"{answer}: {words}" in run["criteria"]
            ]
            if names and answer != mark:
                where = escape(" and ".join(names))
                others.append(f"“{escape(words)}” is <i>{answer[2:]}</i> with {where}")
    return others


def entries(notebooks: dict[str, NotebookNode]) -> list[Entry]:
    """Return every verdict, and every tagged schematic, given the notebooks by page name."""
    found = []
    for page, notebook in notebooks.items():
        for cell in code_cells(notebook):
            tags = cell.metadata.get("tags", [])
            if "schematic" in tags:
                found += [Entry(t, t, f"{page}.html#{t}") for t in tags if SOURCE.fullmatch(t)]
            for metadata in (output.get("metadata", {}) for output in cell.outputs):
                if verdict := metadata.get("verdict"):
                    link = f"{page}.html#verdict-{verdict['name']}"
                    found.append(Entry(link=link, recorded=metadata.get("recorded", {}), **verdict))
    if repeated := [name for name, n in Counter(row.name for row in found).items() if n > 1]:
        raise ValueError(f"two verdicts are called {repeated[0]!r}: give one a name of its own")
    return sorted(found, key=_position)


def overview(rows: list[Entry], runs: list[record.Entry]) -> str:
    """Return the count of this build's verdicts, and a picture of them all."""
    judged = [row for row in rows if row.outcome != REDRAWN]
    counts = Counter(row.outcome for row in judged)
    key = ", ".join(f"{_square(name)} <b>{counts[name]}</b> {name}" for name in SIGNS)
    strips = [
        f"<p><b>{title}</b></p><table>{_strip(own, runs)}</table>"
        for paper, title in TITLES.items()
        if (own := [row for row in judged if _parts(row)[0] == paper])
    ]
    summary = f"<p>This build has {len(judged)} verdicts: {key}.</p>"
    return f'<div class="overview">{summary}{"".join(strips)}</div>'


def tables(rows: list[Entry]) -> str:
    """Return one table for each paper."""
    text = []
    for paper, title in TITLES.items():
        if body := "".join(_row(row) for row in rows if _parts(row)[0] == paper):
            head = "<tr><th>Result</th><th>The paper</th><th>This book</th></tr>"
            text += [f"## {title}", f'<table class="table ledger">{head}{body}</table>']
    return "\n\n".join(text)


def provenance(runs: list[record.Entry]) -> str:
    """Return a table of where each recorded run came from, and what it cost."""
    lines = ["| Run | Kept | Cases, at most | Commits | Core-minutes |", "|---" * 5 + "|"]
    for (name, _), group in groupby(runs, lambda run: (record.label(run), run["path"].suffix)):
        own = list(group)
        kept = ", ".join(map(_extent, own))
        commits = ", ".join(sorted({f"`{run['commit'][:7]}`" for run in own}))
        cost, cases = sum(r["minutes"] * r["cores"] for r in own), max(r["cases"] for r in own)
        lines.append(f"| {name} | {kept} | {cases} | {commits} | {cost:.0f} |")
    return "\n".join(lines + [f"\n**Stale:** {reason}" for reason in _reasons(runs)])


def _extent(run: record.Entry) -> str:
    if "experiment" in run:
        return f"`{run['experiment']}`"
    link = f"[]({run['chapter']}.ipynb)"
    return f"{link}, before “{run['until']}”" if "until" in run else link


def _parts(entry: Entry) -> tuple[str, ...]:
    match = SOURCE.fullmatch(entry.source)
    if match is None or match[1] not in PAPERS:
        raise ValueError(f"{entry.source!r} names no figure, table or section of a known paper")
    return match.groups()


def _position(entry: Entry) -> tuple[str, int, int, str]:
    paper, kind, number, suffix = _parts(entry)
    return paper, list(PLACES).index(kind), int(number or 0), suffix


def _square(outcome: str) -> str:
    style = outcome.replace(" ", "-")
    return f'<span class="square {style}" title="{outcome}">{SIGNS[outcome]}</span>'


def _badge(outcome: str) -> str:
    return f'<span class="badge-outcome {outcome.replace(" ", "-")}">{outcome}</span>'


def _strip(rows: list[Entry], runs: list[record.Entry]) -> str:
    """Return a column for each verdict and a line for each run, this build's among them."""
    sizes = {record.label(run): run["size"] for run in runs}
    shown = {name: size for name, size in sizes.items() if any(name in r.recorded for r in rows)}
    names = [name for name, size in shown.items() if size == "quick"]
    names += [BUILD, *(name for name in shown if name not in names)]
    marks = {"fig": "", "table": "T", "sec": "§", "appendix": "A"}
    head = "".join(
        f'<th><a href="#row-{row.name}">{marks[kind]}{number}{suffix}</a></th>'
        for row, (_, kind, number, suffix) in ((row, _parts(row)) for row in rows)
    )
    lines = [f"<tr><td></td>{head}</tr>"]
    for name in names:
        outcomes = [
            row.outcome if name == BUILD else row.recorded.get(name, {}).get("outcome")
            for row in rows
        ]
        cells = "".join(f"<td>{_square(outcome) if outcome else ''}</td>" for outcome in outcomes)
        title = name if name == BUILD else f"record: {escape(name)}"
        lines.append(f'<tr><th scope="row">{title}</th>{cells}</tr>')
    return "".join(lines)


def _row(entry: Entry) -> str:
    recorded = "".join(
        f'<details class="recorded"><summary>Record, {escape(name)}: {_badge(other["outcome"])}'
        f"</summary>{escape(other['ours'])}</details>"
        for name, other in entry.recorded.items()
    )
    return (
        f'<tr id="row-{entry.name}"><td><a href="{entry.link}">{place(entry.source)}</a><br>'
        f"{_badge(entry.outcome)}</td>"
        f"<td>{escape(entry.claim)}</td><td>{escape(entry.ours)}{recorded}</td></tr>"
    )
