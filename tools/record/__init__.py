"""The record of runs too long for a build: where each entry came from, and how to make it again."""

import json
from pathlib import Path
from typing import Any

from qilib import record

SIZES = ("quick", "book", "fine", "paper")
NESTED = ("sizes", "canary")  # attributes of a NetCDF file that hold JSON

Entry = dict[str, Any]


def read(path: Path) -> Entry:
    """Return an entry's "path" and what it says of itself."""
    attributes = record.load(path).attrs
    return attributes | {name: json.loads(attributes[name]) for name in NESTED} | {"path": path}


def entries(folder: Path = record.FOLDER) -> list[Entry]:
    """Return every entry, the smallest size first."""
    found = [read(path) for path in sorted(folder.glob("*/*.nc"))]
    return sorted(found, key=lambda entry: (SIZES.index(entry["size"]), entry["path"].parent.name))


def label(entry: Entry) -> str:
    """Return the name by which the book calls an entry's run."""
    return entry["label"] + " (stale)" * ("stale" in entry)


def command(entry: Entry) -> str:
    """Return the command that makes an entry again."""
    size, _, cases = entry["path"].parent.name.partition("-")
    option = f" --cases {cases}" if cases else ""
    return f"python -m tools.record {size} {entry['experiment']}{option}"
