"""Writing scenarios' prices a part at a time, in the formats of `write_table`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from rsjax.market.extras import require
from rsjax.market.output import defuse
from rsjax.market.parts import Part

OWN_COLUMNS = ("row", "scenario", "value", "error")


def column_names(ids: Sequence[str], others: Sequence[str] = OWN_COLUMNS) -> list[str]:
    """Name a column after each instrument, numbering those whose identifiers are taken."""
    taken, names = set(others), []
    for position, name in enumerate(ids, 1):
        while name in taken:
            name = f"{name} #{position}"
        taken.add(name)
        names.append(name)
    return names


def records(part: Part, names: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yield an object a scenario."""
    labels = _labels(part)
    rows = zip(*labels.values(), part.values.tolist(), _errors(part), strict=True)
    keys = (*labels, *names, "error")
    for *label, values, error in rows:
        yield dict(zip(keys, (*label, *values, error), strict=True))


def write_parts(path: Path, form: str, names: Sequence[str], parts: Iterable[Part]) -> None:
    """Write a row a scenario: its number, its identifier if any, its values, and its error."""
    if form == "parquet":
        _write_parquet(path, names, parts)
        return
    delimiter = "\t" if form == "tsv" else ","
    with path.open("wb") as file:
        for index, part in enumerate(parts):
            if form == "json":
                file.write(b",\n" if index else b"[\n")
                file.write(b",\n".join(map(orjson.dumps, records(part, names))))
                continue
            if index == 0:
                header = _cells([*_labels(part), *names, "error"], delimiter)
                file.write((delimiter.join(header) + "\n").encode())
            file.write(_text_rows(part, delimiter).encode())
        if form == "json":
            file.write(b"\n]\n")


def _labels(part: Part) -> dict[str, Sequence[Any]]:
    return {"row": part.rows} if part.ids is None else {"row": part.rows, "scenario": part.ids}


def _errors(part: Part) -> list[str | None]:
    errors: list[str | None] = [None] * len(part.rows)
    for fault in part.faults:
        errors[fault.row - part.rows.start] = fault.reason
    return errors


def _text_rows(part: Part, delimiter: str) -> str:
    # A JSON array of arrays is all but CSV, and orjson prints every digit far faster than Python.
    array = orjson.dumps(np.ascontiguousarray(part.values), option=orjson.OPT_SERIALIZE_NUMPY)
    numbers = array[2:-2].decode().replace("null", "").replace(",", delimiter)
    ids = [] if part.ids is None else [_cells(part.ids, delimiter)]
    errors = _cells(_errors(part), delimiter)
    rows = zip(map(str, part.rows), *ids, numbers.split(f"]{delimiter}["), errors, strict=True)
    return "\n".join(map(delimiter.join, rows)) + "\n"


def _cells(texts: Iterable[str | None], delimiter: str) -> list[str]:
    needs_quotes = re.compile(f'[{delimiter}"\r\n]').search
    cells = (defuse(text) if text else "" for text in texts)
    return ['"' + cell.replace('"', '""') + '"' if needs_quotes(cell) else cell for cell in cells]


def _write_parquet(path: Path, names: Sequence[str], parts: Iterable[Part]) -> None:
    arrow, parquet = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    writer = None
    try:
        for part in parts:
            columns = {"row": arrow.array(np.arange(part.rows.start, part.rows.stop))}
            if part.ids is not None:
                columns["scenario"] = arrow.array(part.ids, arrow.string())
            for name, values in zip(names, part.values.T, strict=True):
                columns[name] = arrow.array(values, from_pandas=True)
            table = arrow.table({**columns, "error": arrow.array(_errors(part), arrow.string())})
            writer = writer or parquet.ParquetWriter(path, table.schema, use_dictionary=False)
            writer.write_table(table)
    finally:
        if writer:
            writer.close()
