"""What programs are written against. Each line of public_api.txt must hold in every release."""

import inspect
from pathlib import Path

import click

import rsjax as rs
from rsjax.cli import main

RESULTS = {
    "CycleFit",
    "DatedBonds",
    "Fit",
    "MarketFit",
    "PanelFit",
    "Plan",
}  # Returned to users, and not built by them.
METHODS = [
    "CDS.regular",
    "CouponBond.regular",
    "Curve.discount",
    "Curve.forward",
    "Curve.from_par_yields",
    "Curve.log_discount",
    "CycleFit.duration_intervals",
    "CycleFit.intervals",
    "CycleFit.plot",
    "CycleFit.table",
    "Fit.explain",
    "Fit.plot",
    "Fit.table",
    "FloatingBond.regular",
    "MarketFit.group_table",
    "MarketFit.issuer_table",
    "Migration.default_probability",
    "Migration.model",
    "Migration.plot",
    "Migration.replace",
    "Migration.transition_probabilities",
    "Model.faults",
    "Model.generator_at",
    "Model.replace",
    "NthToDefault.regular",
    "PanelFit.intervals",
    "PanelFit.plot",
    "PanelFit.premium",
    "PanelFit.table",
    "PathSeries.for_tolerance",
    "Plan.price",
    "Plan.table",
    "Portfolio.faults",
    "Portfolio.from_issuers",
    "Portfolio.replace",
    "RegimeBarrier.on_level",
    "Tranche.regular",
]


def signature(name):
    owner, _, member = name.partition(".")
    thing = getattr(getattr(rs, owner), member) if member else getattr(rs, owner)
    if name in RESULTS or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return name
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def interface():
    yield from map(signature, sorted([*rs.__all__, *METHODS]))
    context = click.Context(main)
    for name in main.list_commands(context):
        for parameter in main.get_command(context, name).params:
            yield f"rsjax {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def test_names_signatures_and_flags_are_as_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
    assert list(interface()) == pinned
