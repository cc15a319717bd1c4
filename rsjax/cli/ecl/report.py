"""The report of an allowance: its totals, its value from each regime, and its derivatives."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rsjax.cli import layout
from rsjax.cli.console import show, show_json
from rsjax.cli.layout import Words, fixed
from rsjax.cli.reports.books import MOST_GROUPS, largest, money
from rsjax.cycle.migration import economy_of
from rsjax.io.loans.standing import STAGE_2_DAYS, STAGE_3_DAYS
from rsjax.io.loans.tape import Tape
from rsjax.io.settings import ReadSettings
from rsjax.io.tables.writing import records, write_table
from rsjax.market.conventions import FREQUENCY_NAMES
from rsjax.model.regimes import regime_names
from rsjax.workflows.allowance import FIGURES, Allowance

MOST_DERIVATIVES = 14
RELATIVE_RISE = 0.1
POINT = 0.01


def report_allowance(
    tape: Tape,
    allowance: Allowance,
    settings: ReadSettings,
    out_groups: Path | None,
    *,
    as_json: bool,
) -> None:
    """Print the allowance of a tape that has been summed, and write its groups' totals."""
    names = regime_names(economy_of(allowance.cycle))
    tables = {f"{key}s": _totals(totals) for key, totals in allowance.totals.items()}
    if out_groups:
        write_table(out_groups, tables["groups"])
    used = {"results": _conventions(tape, allowance, settings), "loans": tape.reading.conventions}
    total = allowance.total
    if as_json:
        show_json(
            {
                "date": tape.terms.date,
                "regime": int(allowance.policy.today.argmax()),
                "probabilities": allowance.policy.today,
                "names": names,
                "total": total | {"loans": int(total["loans"])},
                **{key: list(records(table)) for key, table in tables.items()},
                "left_out": [
                    {"reason": reason, "loans": int(count), "balance": balance}
                    for reason, (count, balance) in tape.left_out.items()
                ],
                "allowance_by_regime": allowance.by_regime(),
                "derivatives": allowance.derivatives(),
                "conventions": used,
            }
        )
        return
    standard = "CECL" if allowance.policy.lifetime else "IFRS 9"
    when = f" on {tape.terms.date}" if tape.terms.date else ""
    counts = [f"{int(count):,} {reason}" for reason, (count, _) in tape.left_out.items()]
    show(
        layout.heading(f"Allowance under {standard}{when}: {money([total['allowance']])[0]}"),
        *(_totals_table(key[:-1], table) for key, table in tables.items()),
        layout.paragraph(f"Loans left out: {', '.join(counts)}." * bool(counts)),
        _regimes_table(allowance, names),
        _derivatives_table(allowance, names),
        layout.conventions(used),
    )


def _totals(totals: dict[Any, np.ndarray]) -> dict[str, Any]:
    """Return the columns of the stages, ratings or groups that have loans."""
    names = [name for name, sums in totals.items() if sums[0]]
    columns = dict(zip(FIGURES, np.array([totals[name] for name in names]).T, strict=True))
    return {"name": names, **columns, "loans": columns["loans"].astype(int)}


def _totals_table(key: str, table: dict[str, Any]) -> list[str]:
    names = [str(name) or "(blank)" for name in table["name"]]
    sums = np.stack([table[figure] for figure in FIGURES], axis=1)
    if key == "group":
        rows = largest(table["allowance"], MOST_GROUPS)
        others = np.delete(sums, rows, axis=0)
        names = [names[row] for row in rows] + [f"{len(others):,} more"] * bool(len(others))
        sums = np.vstack([sums[rows], others.sum(axis=0)])[: len(names)]
    if key == "stage":
        names.append("Total")
        sums = np.vstack([sums, sums.sum(axis=0)])
    size = table["balance"].sum()
    unit, words = (1e6, "millions") if size >= 1e12 else (1e3, "thousands")
    scale = 1 / unit if size >= 1e9 else 1
    titles = ("Balance", "12-month\nloss", "Lifetime\nloss", "Allowance")
    amounts = (fixed(column, 0 if size >= 1e5 else 2, scale) for column in sums.T[1:])
    columns = [
        (key.title(), Words(names)),
        ("Loans", fixed(sums[:, 0], 0)),
        *zip(titles, amounts, strict=True),
        ("% of\nbalance", fixed(sums[:, -1] / sums[:, 1], 2, 100)),
    ]
    return layout.table(f"By {key}" + f", in {words}" * (scale != 1), columns)


def _regimes_table(allowance: Allowance, names: Sequence[str]) -> list[str]:
    columns = [
        ("Regime", Words(names)),
        ("Probability %", fixed(allowance.policy.today, 1, 100)),
        ("Allowance", money(allowance.by_regime())),
    ]
    title = "From each regime today, with the same stages"
    return layout.table(title, columns) if len(names) > 1 else []


def _derivatives_table(allowance: Allowance, names: Sequence[str]) -> list[str]:
    slopes = allowance.derivatives()
    relative = {
        f"{names[i]} to {names[j]}": slope for (i, j), slope in np.ndenumerate(slopes["switching"])
    }
    for kind in ("default", "downgrade", "upgrade"):
        where = [f" in {name}" * (len(names) > 1) for name in names]
        relative |= {f"{kind.title()}s{w}": s for w, s in zip(where, slopes[kind], strict=True)}
    rates = [(name, "10 % faster", s * RELATIVE_RISE) for name, s in relative.items() if s]
    shown = sorted(largest([change for *_, change in rates], MOST_DERIVATIVES))
    labels, moves, changes = zip(
        *(rates[row] for row in shown),
        ("Loss given default", "1 point more", slopes["loss"] * POINT),
        ("Prepayment a year", "1 point more", slopes["prepayment"] * POINT),
        strict=True,
    )
    columns = [
        ("Input", Words(labels)),
        ("Move", Words(moves)),
        ("Change", money(changes)),
        ("%", fixed(changes, 2, 100 / (allowance.total["allowance"] or np.nan))),
    ]
    return layout.table("Changes in the allowance, to first order, with the same stages", columns)


def _conventions(tape: Tape, allowance: Allowance, settings: ReadSettings) -> dict[str, str]:
    policy = allowance.policy
    assumed = tape.assumed

    def own_or(name: str, usual: str) -> str:
        return f"each loan's own, or else {usual}" if name in tape else usual

    loss = " and ".join(f"{100 * share:g} %" for share in policy.loss)
    loss += ", by the regime at default" * (len(policy.loss) > 1)
    loss = own_or("recovery" if "recovery" in tape else "loss", loss)
    early = "lifetime loss" if policy.lifetime else "12-month loss in stage 1, lifetime loss in 2"
    return {
        "allowance": f"{early}, and loss x balance in stage 3",
        "stages": _staging(tape, allowance),
        "loss given default": loss if assumed.has_loss else "each loan's own",
        "repayment": own_or("repayment", assumed.repayment),
        "payments": own_or("frequency", FREQUENCY_NAMES[int(settings.frequency or 12)]),
        "prepayment": own_or("prepayment", f"{100 * assumed.prepayment:g} % a year"),
        "discounting": "at each loan's rate, from the end of the period of default",
    }


def _staging(tape: Tape, allowance: Allowance) -> str:
    """Say how the loans were put in stages."""
    days = f"over {STAGE_2_DAYS} days past due is 2 and over {STAGE_3_DAYS} is 3"
    rules = []
    if "days_past_due" in tape or "status" in tape:
        rules.append(days + " (read from the status too)" * ("status" in tape))
    if "original_rating" in tape:
        rules.append(
            f"a lifetime default probability over {allowance.policy.rise:g} times that of the "
            f"rating at origination is 2, which moves {allowance.risen:,} of the loans"
        )
    if "stage" in tape:
        return "the tape's own" + f", and where blank, {', and '.join(rules)}" * bool(rules)
    if "original_rating" not in tape:
        rules.append("no rise in risk is judged, for want of ratings at origination")
    if len(rules) == 1 and "original_rating" not in tape:
        return "1 unless rated as in default, for want of stages, arrears or original ratings"
    return ", and ".join(rules)
