"""Flags that several commands share."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from rsjax.errors import InputError
from rsjax.io.known_columns import QUOTES
from rsjax.io.layout import BOOK_ROLES, load_layout
from rsjax.io.settings import ReadSettings
from rsjax.text.dates import parse_tenor
from rsjax.text.numbers import SCALES, parse_number

Decorator = Callable[[Callable[..., Any]], Any]

# The readers check paths themselves, and give better messages than click.
FILE = click.Path(path_type=Path, readable=False)


class Number(click.FloatRange):
    """A range of floats that refuses nan and inf."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not finite.", param, ctx)


POSITIVE = Number(0, min_open=True)


def file(name: str, *names: str, help: str, metavar: str = "FILE") -> Decorator:
    """Return an option that names a file."""
    return click.option(name, *names, type=FILE, metavar=metavar, help=help)


def together(*decorators: Decorator) -> Decorator:
    """Return one decorator that adds several options, in this order."""
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(decorators), command)


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a report.")
seed = click.option(
    "--seed", type=click.IntRange(0, 999_999_999), default=0, metavar="N", help="The random seed."
)
regime = click.option(
    "--regime",
    metavar="R",
    help="The current regime, if not the model file's: a name, a number from 0, or 0.7,0.2,0.1.",
)
size = click.option(
    "--size", type=click.IntRange(1), metavar="N", help="Make a pool of N identical issuers."
)
pool = together(file("--issuers", help="Make a pool of the issuers in this table."), size)
at_market = click.option(
    "--at-market", is_flag=True, help="Hold each row at the table's price: a bond at its OAS."
)
group = click.option("--group", metavar="HEADER", help="Give totals by this column: sector.")
proxy = click.option(
    "--proxy",
    metavar="HEADER",
    help="Give an issuer that the model lacks the median curve of its group in this column.",
)
book = together(at_market, group, proxy)
out_totals = together(
    file("--out-issuers", help="Write a row for each issuer of a market."),
    file("--out-groups", help="Write a row for each --group."),
)


class ReadingOption(click.Option):
    """An option that says how tables are read. --help lists these in a section of their own."""


class Command(click.Command):
    """A command whose function takes all its `ReadingOption`s as one argument, `settings`."""

    settings_class = ReadSettings

    def invoke(self, ctx: click.Context) -> Any:
        names = [field.name for field in dataclasses.fields(ReadSettings)]
        given = {name: ctx.params.pop(name) for name in names if name in ctx.params}
        ctx.params["settings"] = self.settings_class(**given)
        for layout in map(load_layout, given.get("layout", ())):
            tables = BOOK_ROLES if layout.role in BOOK_ROLES else (layout.role,)
            if not any(ctx.params.get(name) for name in ("file", *tables)):
                raise InputError(
                    f"{layout.path} is the layout of a table read as {layout.role}, and this "
                    "command is given none. Leave it out, or save it again with inspect --as."
                )
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        for title, reads in (("Options", False), ("Reading tables", True)):
            chosen = [option for option in options if isinstance(option, ReadingOption) == reads]
            with formatter.section(title):
                formatter.write_dl([*filter(None, (p.get_help_record(ctx) for p in chosen))])


def reading(*names: str, metavar: str, help: str, **settings: Any) -> Decorator:
    """Return an option that says how tables are read."""
    return click.option(*names, cls=ReadingOption, metavar=metavar, help=help, **settings)


date = reading("--date", metavar="DATE", help="The settlement date. It picks a history's row.")

any_table = together(
    reading(
        "--column",
        "columns",
        metavar="NAME=HEADER",
        multiple=True,
        help="Name a column, or drop one with ignore=HEADER.",
    ),
    reading("--where", metavar="HEADER=VALUE", multiple=True, help="Keep only these rows."),
    reading(
        "--day-first/--month-first", metavar="", default=None, help="How 03/04/27 is to be read."
    ),
    reading("--decimal", metavar="MARK", help="The decimal mark: point or comma."),
    reading("--encoding", metavar="NAME", help="The encoding of text files, such as cp1251."),
    reading("--sheet", metavar="NAME", help="The sheet of a workbook."),
)

tables = together(
    reading("--quote", metavar="KIND", help=f"What is quoted: {', '.join(QUOTES)}."),
    reading(
        "--units",
        metavar="[COLUMN=]UNIT",
        multiple=True,
        help="percent, decimal or bp. By default yields and coupons are percent, and spreads bp.",
    ),
    reading(
        "--compounding",
        metavar="HOW",
        help="continuous, simple, annual, semiannual (the default), quarterly or monthly.",
    ),
    reading("--frequency", metavar="N", help="Coupons a year, if no column says."),
    reading("--day-count", metavar="NAME", help="ACT/ACT, 30/360 and so on, if no column says."),
    reading("--calendar", metavar="NAME", help="Holidays: TARGET, US, UK and so on."),
    reading(
        "--ex-dividend",
        metavar="DAYS",
        type=click.IntRange(0, 365),
        default=0,
        help="Business days before a coupon on which a bond trades without it.",
    ),
    reading("--recovery", metavar="RULE", help="market, face or treasury, if no column says."),
    reading("--standard-cds", metavar="", is_flag=True, help="Roll CDS tenors to standard dates."),
    any_table,
    reading(
        "--terms", metavar="FILE", type=FILE, help="A table of terms, joined by ISIN or another id."
    ),
    reading(
        "--schedule",
        "schedules",
        metavar="FILE",
        type=FILE,
        multiple=True,
        help="Calls, puts, coupon steps or repayments, one row per date, joined by id.",
    ),
    reading(
        "--settlement-days",
        metavar="DAYS",
        type=click.IntRange(0, 20),
        default=0,
        help="Business days from --date until a bond settles, if no column says.",
    ),
    reading(
        "--month-end/--no-month-end",
        metavar="",
        default=None,
        help="Whether coupons keep to month ends. By default, as each bond's dates show.",
    ),
    reading("--tenor", metavar="TENOR", help="The maturity of every row, if no column says: 5Y."),
    reading(
        "--layout",
        metavar="FILE.toml",
        type=FILE,
        multiple=True,
        help="Read a table by a file from inspect --save-layout. Give one for each table.",
    ),
)


def some_of_tables(*names: str) -> Decorator:
    """Return those of the options `tables` that have these names."""

    def add(command: Any) -> Any:
        options = tables(lambda: None).__click_params__
        chosen = [option for option in options if option.name in names]
        command.__click_params__ = [*getattr(command, "__click_params__", ()), *chosen]
        return command

    return add


def _curve_flag(flag: str, field: str, metavar: str, *, multiple: bool = False) -> Decorator:
    help = f"--{flag}, for --curve."
    return reading(f"--curve-{flag}", field, metavar=metavar, multiple=multiple, help=help)


curve_table = together(
    _curve_flag("quote", "curve_quote", "KIND"),
    _curve_flag("units", "curve_units", "UNIT", multiple=True),
    _curve_flag("compounding", "curve_compounding", "HOW"),
    _curve_flag("column", "curve_columns", "NAME=HEADER", multiple=True),
    _curve_flag("where", "curve_where", "HEADER=VALUE", multiple=True),
    _curve_flag("sheet", "curve_sheet", "NAME"),
    _curve_flag("day-count", "curve_day_count", "NAME"),
)


class Rate(click.ParamType):
    """A rate from 0 up to `most`, written as a decimal or with % or bp."""

    name = "rate"

    def __init__(self, most: float) -> None:
        self.most = most

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number, unit = parse_number(str(value)) or (math.nan, None)
        rate = number * SCALES.get(unit or "decimal", math.nan)
        if not 0 <= rate < self.most:
            self.fail(
                f"{value} is not from 0 to {self.most:g}. Write 0.01, 1% or 100bp.", param, ctx
            )
        return rate


class Tenors(click.ParamType):
    """A list of tenors or years, such as 6M,2Y,10, as increasing years."""

    name = "tenors"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        cells = [cell.strip() for cell in str(value).split(",")]
        years = [parse_tenor(f"{cell}Y" if cell[-1:].isdigit() else cell) or 0 for cell in cells]
        if not all(0 < time <= 200 for time in years):
            self.fail(f"{value} is not a list of tenors up to 200Y. Write 2Y,5Y,10Y.", param, ctx)
        return sorted(set(years))


key_rates = click.option(
    "--key-rates",
    type=Tenors(),
    metavar="TENORS",
    help="The key rates' tenors, such as 2Y,5Y,10Y. By default, the curve's knots.",
)

rate_factor = together(
    click.option(
        "--rate-volatility",
        type=Rate(0.1),
        metavar="DECIMAL",
        help="The short rate's volatility, such as 0.01 or 100bp, for calls and puts in bonds.",
    ),
    click.option(
        "--mean-reversion",
        type=Rate(3.0),
        metavar="DECIMAL",
        help="The short rate's mean reversion a year. By default the model file's, or 0.03.",
    ),
)


scenario_columns = click.option(
    "--scenario-column",
    "renames",
    metavar="NAME=HEADER",
    multiple=True,
    help="Say what a column of scenarios is: a parameter of the model, id or ignore.",
)


def needs(required: str, *dependents: str) -> None:
    """Refuse any of the options `dependents` that was given without the option `required`."""
    ctx = click.get_current_context()
    flag = {param.name: param.opts[0] for param in ctx.command.params}
    for name in dependents:
        if is_typed(name) and not ctx.params[required]:
            raise InputError(f"{flag[name]} has no effect without {flag[required]}. Add that too.")


def is_typed(name: str) -> bool:
    """Tell whether an option was given on the command line."""
    return click.get_current_context().get_parameter_source(name) is ParameterSource.COMMANDLINE


def free(default: str) -> Decorator:
    """Return the option that names the parameters to fit."""
    return click.option(
        "--free",
        default=default,
        metavar="NAMES",
        help="What to fit: generator, rate, hazard, loss, volatility, hazard[1] and such, or none.",
    )


prior_strength = click.option(
    "--prior-strength",
    type=POSITIVE,
    default=1.0,
    metavar="BP",
    help="The prior's weight: a typical move away from it counts as an error of this size.",
)

fitting = together(
    file("--curve", help="The risk-free curve: par yields, zero yields or government bonds."),
    file("--model", metavar="START.toml", help="The start. By default, the paper's three regimes."),
    click.option(
        "--fix",
        metavar="NAME=VALUE",
        multiple=True,
        help="Set and hold a field or an entry: loss=0.6, generator[0,2]=0.",
    ),
    click.option(
        "--bound",
        metavar="NAME=LOW:HIGH",
        multiple=True,
        help="Limit a parameter: hazard=0:0.5, rate=0:.",
    ),
    click.option("--starts", type=click.IntRange(1), metavar="N", help="How many starts to try."),
    click.option(
        "--steps", type=click.IntRange(1), metavar="N", help="The most steps from each start."
    ),
    seed,
)
