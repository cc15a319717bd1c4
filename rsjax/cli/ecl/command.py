"""`rsjax ecl`."""

from pathlib import Path
from typing import Any

import click

from rsjax.cli import flags
from rsjax.cli.outputs import Output, check_outputs
from rsjax.cli.startup import start_jax
from rsjax.errors import warn
from rsjax.io.loans.known_columns import TapeSettings
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import table_format
from rsjax.text.numbers import SCALES, parse_number


class TapeCommand(flags.Command):
    """A command whose --column and --units name the columns of a loan tape."""

    settings_class = TapeSettings


class Losses(click.ParamType):
    """Shares from 0 to 1, such as 0.45 or 35%,55%."""

    name = "losses"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        numbers = [parse_number(part.strip()) or (-1.0, None) for part in str(value).split(",")]
        losses = [number * SCALES.get(unit or "decimal", -1.0) for number, unit in numbers]
        if not all(0 <= loss <= 1 for loss in losses):
            self.fail(f"{value} is not from 0 to 1. Write 0.45, 45% or 35%,55%.", param, ctx)
        return losses


@click.command("ecl", cls=TapeCommand)
@click.argument("cycle", type=flags.FILE, metavar="CYCLE.toml")
@click.argument("loans", type=flags.FILE)
@click.option(
    "--loss",
    type=Losses(),
    metavar="SHARE",
    help="The loss given default, if no column says: 45%, or one for each regime: 35%,55%.",
)
@click.option(
    "--grades",
    metavar="PAIRS",
    help="The cycle's rating for each of the tape's grades: A=BBB,B=BB, or a file of two columns.",
)
@click.option("--lifetime", is_flag=True, help="Allow every loan's lifetime loss, as CECL does.")
@click.option(
    "--rise",
    type=flags.Number(1),
    default=2.0,
    metavar="TIMES",
    help="Stage 2 begins above this multiple of the default risk of the rating at origination.",
)
@click.option(
    "--prepayment",
    type=flags.Rate(1.0),
    default=0.0,
    metavar="SHARE",
    help="The share that is repaid early each year, if no column says: 10%.",
)
@click.option(
    "--repayment",
    type=click.Choice(["annuity", "linear", "bullet"]),
    default="annuity",
    help="How loans are repaid, if no column says.",
)
@flags.regime
@flags.group
@flags.file("--out", help="Write each loan's figures to .csv, .tsv, .json or .parquet.")
@flags.file("--out-groups", help="Write a row for each --group.")
@flags.as_json
@flags.reading("--date", metavar="DATE", help="The tape's date, from which its terms are counted.")
@flags.reading(
    "--term-unit",
    type=click.Choice(["months", "years", "days"]),
    metavar="UNIT",
    help="months, years or days, if the header of the terms does not say.",
)
@flags.reading("--units", metavar="[COLUMN=]UNIT", multiple=True, help="percent, decimal or bp.")
@flags.reading(
    "--frequency", metavar="N", help="Payments a year, if no column says. By default 12."
)
@flags.any_table
def command(
    *,
    cycle: Path,
    loans: Path,
    loss: list[float] | None,
    grades: str | None,
    lifetime: bool,
    rise: float,
    prepayment: float,
    repayment: str,
    regime: str | None,
    group: str | None,
    out: Path | None,
    out_groups: Path | None,
    as_json: bool,
    term_unit: str | None,
    settings: ReadSettings,
) -> None:
    """Find a loan tape's expected credit loss, as in IFRS 9 or CECL.

    LOANS has each loan's balance, rate, remaining term or dates, and rating. The allowance is the
    twelve-month loss in stage 1, the lifetime loss in stage 2, and loss x balance in stage 3.
    """
    flags.needs("group", "out_groups")
    check_outputs(
        [Output(path, table_format) for path in (out, out_groups)],
        [cycle, loans, grades and Path(grades)],
    )
    start_jax()
    from rsjax.cli.ecl.report import report_allowance
    from rsjax.cli.ecl.run import read_policy, sum_tape
    from rsjax.cycle.migration import rating_names
    from rsjax.io.cycle_file import load_cycle
    from rsjax.io.loans.standing import read_grades
    from rsjax.io.loans.tape import Assumptions, Tape
    from rsjax.workflows.allowance import Allowance

    saved = load_cycle(cycle)
    policy = read_policy(cycle, saved, regime, loss)._replace(lifetime=lifetime, rise=rise)
    ratings = rating_names(saved.model)
    mapped = read_grades(grades, ratings, settings) if grades else None
    assumed = Assumptions(bool(loss), repayment, prepayment, mapped, term_unit, group)
    tape = Tape(loans, settings, ratings, assumed, saved.date)
    if flags.is_typed("rise") and "original_rating" not in tape:
        warn(f"--rise has no effect, since {loans} has no column original_rating.")
    allowance = Allowance(saved.model, policy)
    sum_tape(tape, allowance, out)
    report_allowance(tape, allowance, settings, out_groups, as_json=as_json)
