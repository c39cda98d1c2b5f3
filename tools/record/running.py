"""Runs one chapter at one size, and turns its outputs into an entry of the record."""

import json
import os
import re
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

from tools import chapters
from tools.record import Entry, canary

GLUED = "application/papermill.record/text/plain"
SIZED = re.compile(r"\b\w+\.Settings\.sized\(\)")
HEARTBEAT = 5  # seconds of work that a kill may leave uncounted


def cells_before(section: str, notebook: NotebookNode) -> list[NotebookNode]:
    """Return the code cells that come before a section, and do not read the record."""
    cells, passed = [], []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            passed += re.findall(r"^## (.+)$", cell.source, re.MULTILINE)
            if section in passed:
                return cells
        elif cell.cell_type == "code" and not chapters.reads_record(cell):
            cells.append(cell)
    raise ValueError(f"it has no section {section!r}: choose from {', '.join(map(repr, passed))}")


def run(
    path: Path,
    size: str,
    cases: int | None,
    scheduler: str | None,
    tally: Path,
    until: str | None = None,
) -> Entry:
    """Execute a chapter up to its exercises, or to the section ``until``.

    ``tally`` keeps the seconds spent, so that a resumed run counts them.
    """
    commit, notebook = _commit(path), chapters.read(path)
    cells, new = cells_before(until or "Exercises", notebook), nbformat.v4.new_code_cell
    first = new(f"from tools.record import kernel as _k; _k.prepare({scheduler!r})")
    if cases:
        if not any(SIZED.search(cell.source) for cell in cells):
            raise ValueError("its cases cannot be chosen, for it never calls `x.Settings.sized()`")
        # Patching `sized` itself would give the kernel other cache keys than its workers have.
        for cell in cells:
            cell.source = SIZED.sub(rf"_k.with_cases(\g<0>, {cases})", cell.source)
    last = new("_k.describe(globals())")
    notebook.cells = [first, *cells, last]
    # A separate clone must run its own qilib, wherever the installed one is.
    settings = {"QILIB_SIZE": size, "PYTHONPATH": str(chapters.ROOT)}
    with _counting(tally):
        client = NotebookClient(notebook, resources={"metadata": {"path": path.parent}})
        environment = os.environ | chapters.KERNEL_ENVIRONMENT | settings
        client.execute(env=environment, stderr=subprocess.DEVNULL)
    used = json.loads(last.outputs[0].text)
    families = [family for family in used.pop("families") if family in canary.FAMILIES]
    cost = {"minutes": round(float(tally.read_text()) / 60, 1), "cores": used.pop("cores")}
    return {
        "chapter": path.stem,
        "size": size,
        "cases_chosen": cases is not None,
        **({"until": until} if until else {}),
        "commit": commit,
        "cost": cost,
        **used,
        **results([output for cell in cells for output in cell.outputs]),
        "sizes": canary.sizes(families, size),
        "canary": canary.readings(families),
    }


def results(outputs: list[NotebookNode]) -> Entry:
    """Return the "verdicts", the "findings", and the "numbers" that the chapter quotes."""
    found: Entry = {"verdicts": [], "findings": [], "numbers": {}}
    for output in outputs:
        metadata, data = output.get("metadata", {}), output.get("data", {})
        marks = data.get("text/plain", "").split("\n")[1:]
        if "verdict" in metadata:
            found["verdicts"].append({**metadata["verdict"], "criteria": marks})
        elif "held" in metadata:
            found["findings"] += marks
        elif GLUED in data:
            found["numbers"][metadata["scrapbook"]["name"]] = data[GLUED].strip("'")
    return found


def _commit(path: Path) -> str:
    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=path.parent, text=True).strip()

    if changed := git("status", "--porcelain", "--", path.name, "../qilib"):
        raise ValueError(f"the record names a commit, so commit these changes first:\n{changed}")
    return git("rev-parse", "--short=12", "HEAD")


@contextmanager
def _counting(tally: Path) -> Iterator[None]:
    start, finished = time.monotonic(), threading.Event()
    with suppress(OSError, ValueError):  # nothing was spent before
        start -= float(tally.read_text())
    tally.parent.mkdir(parents=True, exist_ok=True)

    def count() -> None:
        last = False
        while not last:
            last = finished.wait(HEARTBEAT)
            tally.write_text(f"{time.monotonic() - start:.1f}")

    counter = threading.Thread(target=count, daemon=True)
    counter.start()
    try:
        yield
    finally:
        finished.set()
        counter.join()
