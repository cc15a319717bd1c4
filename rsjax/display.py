"""How models and results show themselves: as text, as HTML and as columns."""

import dataclasses
import html
import math
import textwrap
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np

from rsjax.errors import InputError

Table: TypeAlias = dict[str, np.ndarray]
"""Columns of one length, as `pandas.DataFrame` and `polars.DataFrame` take them."""

WIDTH = 88
MOST_NUMBERS = 36
MOST_ROWS = 20
MOST_COLUMNS = 24


class Displayed(eqx.Module):
    """A pytree that prints its values, cut short if they are many, or their shapes if traced."""

    def __repr__(self) -> str:
        return describe(self)

    def _repr_html_(self) -> str:
        return f'<pre style="font-family: monospace">{html.escape(repr(self))}</pre>'


def describe(value: Any, **first: Any) -> str:
    """Return a value as text. A dataclass shows `first`, and then its fields that are not None."""
    if isinstance(value, jax.core.Tracer):
        return f"traced {value.dtype}{list(value.shape)}"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return _numbers(jax.random.key_data(value))
    if isinstance(value, np.ndarray | np.number | np.str_ | jax.Array):
        return _numbers(value)
    if isinstance(value, tuple) and len(value) > MOST_ROWS:
        return f"({describe(value[0])}, ..., {describe(value[-1])})"
    if not dataclasses.is_dataclass(value) or isinstance(value, type):
        return repr(value)
    names = (field.name for field in dataclasses.fields(value) if field.repr)
    fields = {name: getattr(value, name, None) for name in names if not name.startswith("_")}
    parts = [_named(name, field) for name, field in (first | fields).items() if field is not None]
    line = f"{type(value).__name__}({', '.join(parts)})"
    if len(line) <= WIDTH and "\n" not in line:
        return line
    body = textwrap.indent("".join(f"{part},\n" for part in parts), "    ")
    return f"{type(value).__name__}(\n{body})"


def html_table(caption: str, table: Table, notes: Sequence[str] = ()) -> str:
    """Return a table's first rows and columns, in which all text stays text."""
    names = list(table)[:MOST_COLUMNS]
    count = len(table[names[0]])
    rows = ["".join(f"<th>{html.escape(name)}</th>" for name in names)]
    rows += [
        "".join(f"<td>{html.escape(_cell(table[name][row]))}</td>" for name in names)
        for row in range(min(count, MOST_ROWS))
    ]
    if count > MOST_ROWS or len(table) > MOST_COLUMNS:
        notes = [f"table() has all {count:,} rows and {len(table):,} columns.", *notes]
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    below = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
    return f"<p><b>{html.escape(caption)}</b></p><table>{body}</table>{below}"


def text_table(caption: str, table: Table) -> str:
    """Return a narrow table's first rows as text, with numbers flush right and words flush left."""
    columns = []
    for name, values in table.items():
        cells = [name, *map(_cell, values[:MOST_ROWS])]
        justify = str.ljust if values.dtype.kind == "U" else str.rjust
        columns.append([justify(cell, max(map(len, cells))) for cell in cells])
    lines = [caption, *("  ".join(row).rstrip() for row in zip(*columns, strict=True))]
    if (count := len(values)) > MOST_ROWS:
        lines.append(f"table() has all {count:,} rows.")
    return "\n".join(lines)


def spread_out(name: str, values: Any, labels: Sequence[str | None] | None = None) -> Table:
    """Return rows of arrays as a column for each entry: hazard_0, or with labels hazard_calm.

    An entry whose label is None is left out.
    """
    values = as_column(values)
    places = list(np.ndindex(values.shape[1:]))
    endings = places if labels is None else [(label,) for label in labels]
    return {
        "_".join([name, *map(str, ending)]): values[:, *place]
        for place, ending in zip(places, endings, strict=True)
        if None not in ending
    }


def by_price(result: Any, shape: tuple[int, ...]) -> Table:
    """Return the fields of a result that begin with the price's axes, a row for each price."""
    *places, regimes = np.indices(shape).reshape(len(shape), -1)
    table = {f"index_{axis}": place for axis, place in enumerate(places)} | {"regime": regimes}
    for field in dataclasses.fields(result):
        leaves = jax.tree.leaves(getattr(result, field.name))
        for number, leaf in enumerate(leaves):
            name = field.name if len(leaves) == 1 else f"{field.name}_{number}"
            table |= spread_out(name, leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :]))
    return table


def as_column(values: Any) -> np.ndarray:
    """Return values on the host."""
    if isinstance(values, jax.core.Tracer):
        raise InputError("A traced result has no table or plot. Ask for it outside jit and grad.")
    return np.asarray(values)


def _named(name: str, value: Any) -> str:
    text = describe(value)
    indent = " " * (len(name) + 1) if text.startswith("[") else ""
    return f"{name}=" + text.replace("\n", "\n" + indent)


def _numbers(values: Any) -> str:
    text = np.array2string(
        np.asarray(values),
        max_line_width=WIDTH - 16,
        separator=", ",
        formatter={"float_kind": lambda number: f"{number:z.6g}"},
        threshold=MOST_NUMBERS,
        edgeitems=1 if values.ndim > 2 else 2,
    ).replace("\n\n", "\n")
    return text if values.size <= MOST_NUMBERS else f"{text} of shape {values.shape}"


def _cell(value: Any) -> str:
    if not isinstance(value, float | np.floating):
        return str(value)
    number = float(value)
    return "" if math.isnan(number) else format(number, "z,.0f" if abs(number) >= 1e5 else "z,.6g")
