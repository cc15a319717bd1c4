"""Reading a table by a saved layout, if the settings name one for its role."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from rsjax.errors import InputError
from rsjax.io.layout import Layout, load_layout
from rsjax.io.reading import TableError
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.delimited import IsHeader
from rsjax.io.tables.table import Source, Table, read_table

T = TypeVar("T")


class LayoutMismatchError(TableError):
    """A table's columns are not those of a layout."""


def read_with_layout(role: str, settings: ReadSettings, read: Callable[[ReadSettings], T]) -> T:
    """Call `read` with each layout for this role in turn, until one matches the table.

    If there is no layout for the role, `read` is called with the settings as they are.
    """
    layouts = [layout for layout in map(load_layout, settings.layouts) if layout.serves(role)]
    faults = []
    for layout in layouts:
        try:
            return read(_with_layout(layout, settings))
        except LayoutMismatchError as error:
            faults.append(error)
    if faults:
        raise faults[0] if len(faults) == 1 else InputError("\n".join(map(str, faults)))
    return read(settings)


def read_checked_table(source: Source, settings: ReadSettings, is_header: IsHeader) -> Table:
    """Read a table, and check its headers against the active layout, if there is one."""
    layout = settings.active_layout
    known = {*layout.headers[0]} if layout else set()

    def is_header_or_like_layout(cells: Sequence[str]) -> bool:
        # A renamed key column should give "the columns have changed", and not "no header".
        return is_header(cells) or 2 * len(known & {*cells}) > len(known)

    table = read_table(source, settings, is_header_or_like_layout)
    if layout:
        check_columns(table.reading.source, layout, table.reading.headers)
        table.reading.use("layout", layout.path)
        table.reading.layout = layout.resolved
    table.reading.column_headers = settings.column_headers
    table.reading.resolved |= settings.layout_flags
    return table


def without_ignored(table: Table, settings: ReadSettings) -> Table:
    """Hide the columns that --column ignore=HEADER or a layout names."""
    indices = map(table.find, settings.ignored_headers)
    table.reading.ignored += [table.headers[n] for n in indices if n is not None]
    return table.without([n for n, h in enumerate(table.headers) if h in table.reading.ignored])


def check_columns(source: str, layout: Layout, headers: Sequence[Sequence[str]]) -> None:
    """Refuse a table, or one joined to it, whose headers are not the layout's."""
    if changes := layout.changes(headers):
        which = "a table joined to it" if layout.changes(headers[:1]) != changes else "it"
        raise LayoutMismatchError(
            f"{source}: its columns are not those of the layout {layout.path}: {which} {changes}. "
            "Check the file, and save its own layout with rsjax inspect --save-layout. A command "
            "takes --layout once for each table."
        )


def _with_layout(layout: Layout, settings: ReadSettings) -> ReadSettings:
    """Return the settings with a layout's values filled in, where no flag overrides them."""
    flags = {
        name: value
        for name, value in layout.flags.items()
        if getattr(settings, name) == getattr(ReadSettings, name)
    }
    renamed = {*settings.column_headers.values()} - {""}
    kept = {*renamed, *settings.ignored_headers}
    columns = [f"{name}={header}" for name, header in layout.columns.items() if header not in kept]
    columns += [f"ignore={header}" for header in layout.ignored if header not in renamed]
    # A scenario table's columns are named by --scenario-column, and not by --column.
    columns = [] if layout.role == "scenarios" else columns
    where = (*layout.where, *settings.where)
    try:
        return replace(
            settings, layout=layout, columns=(*columns, *settings.columns), where=where, **flags
        )
    except InputError as error:
        raise InputError(f"{layout.path}: {error} Mend the layout.") from None
