"""Finds the names that a reader who types only the unfolded cells would be missing."""

import builtins
import symtable
from collections.abc import Iterator

from nbformat import NotebookNode

from tools.chapters import code_cells

FOLDED = {"hide-input", "remove-cell", "remove-input"}


def is_visible(cell: NotebookNode) -> bool:
    """Return whether the page shows a cell's code without a click."""
    return not FOLDED & set(cell.metadata.get("tags", []))


def missing_names(notebook: NotebookNode) -> list[tuple[str, str]]:
    """Return each visible cell's first line with each name that it needs from a folded cell.

    A name that a folded cell has set again counts as that cell's.
    """
    known, missing = set(dir(builtins)), []
    for cell in code_cells(notebook):
        table = symtable.symtable(cell.source, "cell", "exec")
        defined = {one.get_name() for one in table.get_symbols() if one.is_local()}
        if is_visible(cell):
            known |= defined
            title = cell.source.partition("\n")[0]
            missing += [(title, name) for name in sorted(set(_globals_read(table)) - known)]
        else:
            imported = {one.get_name() for one in table.get_symbols() if one.is_imported()}
            known -= defined - imported - set(dir(builtins))
    return missing


def _globals_read(table: symtable.SymbolTable) -> Iterator[str]:
    yield from (
        one.get_name() for one in table.get_symbols() if one.is_referenced() and one.is_global()
    )
    for child in table.get_children():
        yield from _globals_read(child)
