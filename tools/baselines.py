"""Refreshes what nbval compares: ``python -m tools.baselines [book/chapter.ipynb ...]``."""

import sys
from collections import defaultdict
from collections.abc import Collection
from copy import deepcopy
from pathlib import Path

import nbformat
from nbformat import NotebookNode

from tools import chapters

# Shown to the reader, but free to differ between machines. The last is a number glued into prose.
NOT_COMPARED = ("image/png", "text/html", "application/papermill.record/text/plain")


def held_lines(notebook: NotebookNode) -> set[tuple[str, str]]:
    """Return each line of a baseline that follows a title, with that title."""
    outputs = [output for cell in chapters.code_cells(notebook) for output in cell.outputs]
    texts = [output.get("data", {}).get("text/plain", "").split("\n") for output in outputs]
    return {(title, line) for title, *lines in texts for line in lines}


def reduce_to_baseline(notebook: NotebookNode, before: Collection[tuple[str, str]] = ()) -> None:
    """Drop all that nbval does not compare. A line held ``before`` stays if it is unchanged."""
    for cell in chapters.code_cells(notebook):
        for output in cell.outputs:
            if "data" in output:
                output.data = {k: v for k, v in output.data.items() if k not in NOT_COMPARED}
                if "held" in output.metadata:
                    text = output.data["text/plain"]
                    title, *lines = text.split("\n")
                    still = [line.partition(": ")[2] for line in lines if (title, line) in before]
                    names = [*output.metadata["held"], *still]
                    output.data["text/plain"] = only_criteria(text, names)
                output.metadata = {}
        cell.outputs = [output for output in cell.outputs if output.get("data", True)]


def only_criteria(text: str, names: Collection[str]) -> str:
    """Return a verdict's title and its lines on the named criteria."""
    title, *lines = text.split("\n")
    return "\n".join([title, *(line for line in lines if line.partition(": ")[2] in names)])


def as_compared(fresh: list[NotebookNode], baseline: list[NotebookNode]) -> list[NotebookNode]:
    """Return a cell's fresh outputs, with each verdict cut to the criteria that the baseline holds.

    The baseline decides, so that a result which has lost its wide margin is still compared.
    """
    held = defaultdict(list)  # one list for each box, since two in a cell may share a criterion
    for output in baseline:
        title, *lines = output.get("data", {}).get("text/plain", "").split("\n")
        held[title].append([line.partition(": ")[2] for line in lines])
    outputs = deepcopy(fresh)
    for output in outputs:
        if "held" in output.get("metadata", {}):
            text = output.data["text/plain"]
            if boxes := held[text.partition("\n")[0]]:
                output.data["text/plain"] = only_criteria(text, boxes.pop(0))
    return outputs


def main(names: list[str]) -> None:
    """Run the named chapters, or all of them, and write their baselines into them."""
    paths = [Path(name).resolve() for name in names] or chapters.chapters()
    for path, notebook in zip(paths, chapters.execute_all(paths), strict=True):
        reduce_to_baseline(notebook, held_lines(chapters.read(path)))
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main(sys.argv[1:])
