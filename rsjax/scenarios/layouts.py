"""Layouts for tables of scenarios: reading by one, and the inspection from which one is saved."""

from collections.abc import Sequence
from pathlib import Path

from rsjax.io.reading import Reading, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.by_layout import check_columns, read_with_layout
from rsjax.scenarios.columns import Vocabulary
from rsjax.scenarios.file import SAMPLE_ROWS, ScenarioFile, open_scenarios
from rsjax.workflows.inspection import Inspection

# An inspection has no model to name the regimes, so it accepts any regime up to 99.
NUMBERED_REGIMES = tuple(map(str, range(100)))


def open_with_layout(
    path: Path, settings: ReadSettings, regimes: Sequence[str], renames: Sequence[str]
) -> tuple[ScenarioFile, Vocabulary]:
    """Open a table, with the column names of any layout and then those of --scenario-column."""

    def read(own: ReadSettings) -> tuple[ScenarioFile, Vocabulary]:
        layout = own.active_layout
        saved = []
        if layout:
            saved += [f"{name}={header}" for name, header in layout.columns.items()]
            saved += [f"ignore={header}" for header in layout.ignored]
        vocabulary = Vocabulary(regimes, [*saved, *renames])
        file = open_scenarios(path, own, vocabulary.is_header)
        if layout:
            check_columns(str(path), layout, [file.headers])
        return file, vocabulary

    return read_with_layout("scenarios", settings, read)


def inspect_scenarios(path: Path, settings: ReadSettings, renames: Sequence[str]) -> Inspection:
    """Say what each column is. The regimes that they name cannot be checked without a model."""
    file, vocabulary = open_with_layout(path, settings, NUMBERED_REGIMES, renames)
    reading = Reading(str(path), headers=[file.headers])
    reading.resolved = {"decimal": "comma" if file.decimal == "," else "point"}
    reading.resolved |= {"encoding": settings.encoding}
    reading.use("units", "decimals, unless marked % or bp")
    reading.use("rows", f"the first {SAMPLE_ROWS:,} at most, as they are written")
    rows = {}
    cells = next(file.blocks(SAMPLE_ROWS)).cells().columns
    for index, header in enumerate(file.headers):
        name = vocabulary.meaning(header)
        reading.columns[header] = "" if name == "ignore" else name
        if name == "ignore":
            reading.ignored.append(header)
        elif name:
            rows[name] = [*map(str, cells[index])]
            reading.column_headers[vocabulary.renamed(header)] = header
        elif index in file.text_columns:
            reading.suspect_columns[header] = ""
            reading.note(f"column {quoted(header)} holds no numbers, and is not used.")
        else:
            reading.doubt(
                header,
                f"column {quoted(header)} is not a parameter of a model. Pass --scenario-column "
                "NAME=HEADER to say what it is, with the name id or ignore for a label.",
            )
    return Inspection("scenarios", reading, [*reading.doubts.values()], rows)
