"""Reads the entries in ``qilib/judged``, which hold a chapter's verdicts in words and no scores."""

import hashlib
import json
import re
from collections import Counter
from pathlib import Path
from typing import Any

from nbformat import NotebookNode

from tools.chapters import ROOT, code_cells

FOLDER = ROOT / "qilib" / "judged"
NUMBERS = re.compile(r"\[\n(?:[-+\d.e,\s]|null)+\]")


def save(path: Path, entry: dict[str, Any]) -> None:
    """Write an entry, with a digest that shows up any later edit."""
    text = json.dumps(entry | {"digest": _digest(entry)}, indent=1, ensure_ascii=False)
    text = NUMBERS.sub(lambda row: json.dumps(json.loads(row[0])), text)  # a curve to a line
    path.write_text(text + "\n", encoding="utf-8")


def load(path: Path) -> dict[str, Any]:
    """Return an entry, which must be as a command wrote it."""
    entry = json.loads(path.read_text(encoding="utf-8"))
    if entry.pop("digest", None) != _digest(entry):
        raise ValueError(f"{path} was edited by hand: restore it from git")
    return entry


def add_answers(notebook: NotebookNode, label: str, entry: dict[str, Any]) -> None:
    """Put an entry's answers where `qilib.report.judge` puts its own, unless it has already.

    Verdicts on one source, and findings in the same words, go by their order. A verdict is left
    out if its central criterion is no longer the chapter's.
    """
    seen: Counter[str] = Counter()

    def following(key: str, candidates: list[Any]) -> list[Any]:
        seen[key] += 1
        return candidates[seen[key] - 1 : seen[key]]

    for output in (output for cell in code_cells(notebook) for output in cell.outputs):
        metadata, answers = output.get("metadata", {}), []
        if "verdict" in metadata:
            source = metadata["verdict"]["source"]
            answers = following(source, [v for v in entry["verdicts"] if v["source"] == source])
            central = output.data["text/plain"].split("\n")[1].partition(": ")[2]
            answers = [v for v in answers if v["criteria"][0].endswith(f": {central}")]
        elif "held" in metadata:
            lines = []
            for line in output.data["text/plain"].split("\n")[1:]:
                words = ": " + line.partition(": ")[2]
                lines += following(words, [old for old in entry["findings"] if old.endswith(words)])
            answers = [{"criteria": lines}]
        # Words cannot be judged again, so they rank with the stale runs and never lead.
        rank = {"size": entry["size"], "cases": entry["cases"], "stale": True}
        for answer in answers:
            metadata.setdefault("recorded", {}).setdefault(label, answer | rank)


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:20]
