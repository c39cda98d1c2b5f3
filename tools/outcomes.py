"""Gives each claim one outcome, from the run that best tests it, and leads its box with that."""

import re
from html import escape
from typing import Any

from nbformat import NotebookNode

from qilib.report import MARKS
from tools import chapters
from tools.record import SIZES

BUILD, UNDECIDED = "this build", "too close to call"
Answers = dict[str, dict[str, Any]]  # by the label of each run


def answers(output: NotebookNode) -> Answers:
    """Return what this build and each recorded run made of a verdict."""
    own = {"size": chapters.size(), "cases": 0, "stale": False, "html": output.data["text/html"]}
    return {BUILD: output.metadata["verdict"] | own, **output.metadata.get("recorded", {})}


def leading(runs: Answers) -> str:
    """Return the label of the largest run that decides a claim, or else of the one with most cases.

    A run never leads if it is stale, smaller than the build, or has fewer cases than another of its
    size: a short run that decides what a long one cannot has been lucky.
    """
    ranks = {label: (SIZES.index(run["size"]), run["cases"]) for label, run in runs.items()}
    fit = [label for label in runs if ranks[label] >= ranks[BUILD] and not runs[label]["stale"]]
    longest = {runs[label]["size"]: label for label in sorted(fit, key=ranks.__getitem__)}
    fit = list(longest.values())
    if deciding := [label for label in fit if runs[label]["outcome"] != UNDECIDED]:
        return max(deciding, key=ranks.__getitem__)
    return max(fit, key=lambda label: ranks[label][::-1])


def lead_with_the_best(notebook: NotebookNode) -> None:
    """Show the leading run in each verdict's box, and fold what the other runs found."""
    for output in (output for cell in chapters.code_cells(notebook) for output in cell.outputs):
        if not output.get("metadata", {}).get("recorded"):
            continue
        if "verdict" in output.metadata:
            html, others = _led(answers(output))
        else:
            html, others = output.data["text/html"], _decided_otherwise(output)
        if others:
            html = html.replace("</summary>", ", and other runs</summary>")
            notes = "".join(f'<p class="recorded">{other}</p>' for other in others)
            html = html.replace("</details>", f"{notes}</details>")
        output.data["text/html"] = html


def _led(runs: Answers) -> tuple[str, list[str]]:
    best = leading(runs)
    html = runs[best]["html"]
    if best != BUILD:
        where = f'<b>Here,</b> <a href="ledger.html#the-record">on record</a> ({escape(best)}).'
        html = html.replace("<b>Here.</b>", where)
    return html, [
        f"With {escape(label)}: <i>{run['outcome']}</i>. {escape(run['ours'])}"
        for label, run in runs.items()
        if label != best
    ]


def _decided_otherwise(findings: NotebookNode) -> list[str]:
    others, recorded = [], findings.metadata["recorded"]
    for line in findings.data["text/plain"].split("\n")[1:]:
        mark, _, words = line.partition(": ")
        for answer in (MARKS[True], MARKS[False]):
            names = [n for n, run in recorded.items() if f"{answer}: {words}" in run["criteria"]]
            if names and answer != mark:
                where = escape(" and ".join(names))
                others.append(f"“{escape(words)}” is <i>{answer[2:]}</i> with {where}.")
    return others


SAID = {"holds": ("reproduced", "partly"), "fails": ("not reproduced",), "open": (UNDECIDED,)}


def link_claims(page: str, claims: dict[str, tuple[str, Answers]]) -> str:
    """Point links such as ``[words](holds:klinker-fig4)`` at that verdict's box.

    ``claims`` gives each verdict's address and answers. A link that the record contradicts is an
    error. This build's own runs are not held to it, since another processor draws another sample.
    """

    def link(match: re.Match) -> str:
        words, said, name = match.groups()
        if name not in claims:
            raise ValueError(f"{match[0]} names no verdict")
        address, runs = claims[name]
        if (best := leading(runs)) != BUILD and runs[best]["outcome"] not in SAID[said]:
            raise ValueError(f"{match[0]} is out of date: {best} has {runs[best]['outcome']!r}")
        return f'<a href="{address}">{words}</a>'

    return re.sub(rf"\[([^\[\]]+)\]\(({'|'.join(SAID)}):([\w-]+)\)", link, page)
