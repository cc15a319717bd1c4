"""A table of scenarios by its saved layout, and the inspection from which one is saved."""

from collections.abc import Sequence
from pathlib import Path

from rsjax.io.reading import Reading, quoted
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.by_layout import by_layout, check_columns
from rsjax.scenarios.columns import Vocabulary
from rsjax.scenarios.file import SAMPLE_ROWS, ScenarioFile, open_scenarios
from rsjax.workflows.inspection import Inspection

# An inspection has no model, so it allows as many regimes as a header is likely to number.
NUMBERED_REGIMES = tuple(map(str, range(100)))


def scenarios_in(
    path: Path, settings: ReadSettings, regimes: Sequence[str], renames: Sequence[str]
) -> tuple[ScenarioFile, Vocabulary]:
    """Open a table, with the column names of any layout and then those of --scenario-column."""

    def read(own: ReadSettings) -> tuple[ScenarioFile, Vocabulary]:
        layout = own.layout_in_force
        saved = (
            [*layout.columns.items(), *(("ignore", h) for h in layout.ignored)] if layout else []
        )
        vocabulary = Vocabulary(regimes, [*map("=".join, saved), *renames])
        file = open_scenarios(path, own, vocabulary.is_header)
        if layout:
            check_columns(str(path), layout, [file.headers])
        return file, vocabulary

    return by_layout("scenarios", settings, read)


def inspect_scenarios(path: Path, settings: ReadSettings, renames: Sequence[str]) -> Inspection:
    """Say what each column is. The regimes that they name are checked when a model is given."""
    file, vocabulary = scenarios_in(path, settings, NUMBERED_REGIMES, renames)
    reading = Reading(str(path), headers=[file.headers])
    reading.settled = {"decimal": "comma" if file.decimal == "," else "point"}
    reading.settled |= {"encoding": settings.encoding}
    reading.use("units", "decimals, unless marked % or bp")
    reading.use("rows", f"the first {SAMPLE_ROWS:,} at most, as they are written")
    rows = {}
    cells = next(file.blocks(SAMPLE_ROWS)).cells().columns
    for place, header in enumerate(file.headers):
        name = vocabulary.meaning(header)
        reading.columns[header] = "" if name == "ignore" else name
        if name == "ignore":
            reading.ignored.append(header)
        elif name:
            rows[name] = [*map(str, cells[place])]
            reading.named[vocabulary.renamed(header)] = header
        elif place in file.wordy:
            reading.suspect[header] = ""
            reading.note(f"column {quoted(header)} holds no numbers, and is not used.")
        else:
            reading.doubt(
                header,
                f"column {quoted(header)} is no number of a model. Pass --scenario-column "
                "NAME=HEADER to say what it is, with the name id or ignore for a label.",
            )
    return Inspection("scenarios", reading, [*reading.doubts.values()], rows)
