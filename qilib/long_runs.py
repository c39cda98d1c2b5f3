"""Reads the long runs that are on record as verdicts in words, for the chapters that show them."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from qilib.methods.statistics import Estimate
from qilib.report import MARKS, Findings

FOLDER = Path(__file__).with_name("judged")
ANSWERS = {mark: answer for answer, mark in MARKS.items()}


class Run:
    """All the chapters that were recorded at one size.

    Parameters
    ----------
    name : str
        A folder of the record: a size, such as "fine", or a size and a number of
        cases, such as "paper-8".

    Attributes
    ----------
    entries : dict
        Each chapter's entry, by the chapter's name.
    verdicts : dict
        Each verdict, by its source, such as "klinker-fig7".
    """

    def __init__(self, name: str) -> None:
        paths = sorted((FOLDER / name).glob("*.json"))
        if not paths:
            raise FileNotFoundError(f"the record has no run in {FOLDER / name}")
        self.name = name
        self.entries = {p.stem: json.loads(p.read_text("utf-8")) for p in paths}
        self.verdicts = {
            verdict["source"]: verdict
            for entry in self.entries.values()
            for verdict in entry["verdicts"]
        }

    def number(self, name: str) -> Estimate:
        """Return a number that some chapter quoted, with its interval if it had one."""
        quoted = (entry["numbers"] for entry in self.entries.values())
        text = self._only((numbers[name] for numbers in quoted if name in numbers), name)
        mean, _, margin = text.replace("−", "-").partition("±")
        return Estimate(float(mean), float(margin or 0))

    def curves(self, chapter: str) -> xr.Dataset:
        """Return the Dataset that a chapter named ``for_the_record``."""
        return xr.Dataset.from_dict(self.entries[chapter]["curves"]).astype(float)

    def outcome(self, source: str) -> str:
        """Return a verdict's outcome, such as "reproduced"."""
        return self.verdicts[source]["outcome"]

    def answer(self, source: str, statement: str) -> bool | None:
        """Say whether a verdict's criterion, or a chapter's finding, was met.

        None means that it was too close to call.
        """
        if source in self.entries:
            lines = self.entries[source]["findings"]
        else:
            lines = self.verdicts[source]["criteria"]
        marks = (mark for mark in ANSWERS if f"{mark}: {statement}" in lines)
        return ANSWERS[self._only(marks, statement)]

    def _only(self, found: Iterable[str], wanted: str) -> str:
        matches = list(found)
        if len(matches) != 1:
            raise KeyError(f"{self.name} has {len(matches)} answers to {wanted!r}")
        return matches[0]


def on_record(tests: Mapping[str, Any]) -> Findings:
    """Return findings about the record, in which "too close to call" counts as failure.

    The record is not drawn again, so a narrow margin is as fixed as a wide one.
    """
    return Findings({name: bool(getattr(t, "met", t)) for name, t in tests.items()})
