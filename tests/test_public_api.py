"""What programs are written against. Each line of public_api.txt must hold in every release."""

import inspect
import typing
from pathlib import Path

import click

import rsjax as rs
from rsjax.cli import main

# Returned to users, and not built by them. Their attributes are pinned in place of their arguments.
RESULTS = {
    "CounterpartyRisk",
    "CvaSensitivities",
    "BondPremia",
    "Book",
    "BookRisk",
    "CreditLoss",
    "CycleFit",
    "DatedBonds",
    "Dynamics",
    "Explanation",
    "Fit",
    "Forecast",
    "Hedge",
    "History",
    "LossAttribution",
    "LossDistribution",
    "MarketCurve",
    "MarketFit",
    "PanelFit",
    "Paths",
    "Plan",
    "Quotes",
    "Reading",
    "SavedFit",
    "Sensitivities",
    "TailErrors",
    "ValueLoss",
}
# Of these, only some attributes are promised.
PROMISED = {
    "Plan": ["at", "claim", "issuer", "method", "positions", "price", "table"],
    "Reading": ["columns", "conventions", "notes", "skipped", "source", "unused"],
}
METHODS = [
    "CDS.regular",
    "ChainClaim.legs",
    "ChainClaim.on_default",
    "CouponBond.regular",
    "Curve.discount",
    "Curve.forward",
    "Curve.from_par_yields",
    "Curve.log_discount",
    "FloatingBond.regular",
    "InterestRateSwap.regular",
    "Migration.default_probability",
    "Migration.model",
    "Migration.plot",
    "Migration.replace",
    "Migration.transition_probabilities",
    "Model.faults",
    "Model.generator_at",
    "Model.replace",
    "NthToDefault.regular",
    "PathSeries.for_tolerance",
    "Portfolio.faults",
    "Portfolio.from_issuers",
    "Portfolio.replace",
    "RegimeBarrier.on_level",
    "Tranche.regular",
]


def attributes(result):
    """The public fields, properties and methods of a result, and of the results that it extends."""
    kinds = [kind for kind in getattr(rs, result).__mro__ if kind.__name__ in RESULTS]
    own = {name for kind in kinds for name in (*vars(kind), *inspect.get_annotations(kind))}
    promised = PROMISED.get(result, [name for name in own if not name.startswith("_")])
    assert own >= set(promised)
    return [f"{result}.{name}" for name in promised]


def find(name):
    """The object of a public name, or None for a field that has no default."""
    owner, _, member = name.partition(".")
    return getattr(getattr(rs, owner), member, None) if member else getattr(rs, owner)


def signature(name):
    thing = find(name)
    is_field = name.partition(".")[0] in RESULTS and not inspect.isfunction(thing)
    if is_field or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return name
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def names():
    return sorted([*rs.__all__, *METHODS, *(name for kind in RESULTS for name in attributes(kind))])


def classes_in(annotation):
    if inspect.isclass(annotation):
        yield annotation
    for part in typing.get_args(annotation):
        yield from classes_in(part)


def interface():
    yield from map(signature, names())
    context = click.Context(main)
    for name in main.list_commands(context):
        for parameter in main.get_command(context, name).params:
            yield f"rsjax {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def test_names_signatures_and_flags_are_as_pinned():
    pinned = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
    assert list(interface()) == pinned


def test_every_type_of_ours_that_a_public_function_returns_is_exported():
    functions = {name: find(name) for name in names() if inspect.isroutine(find(name))}
    returned = {name: typing.get_type_hints(f)["return"] for name, f in functions.items()}
    found = {kind for annotation in returned.values() for kind in classes_in(annotation)}
    ours = {kind for kind in found if kind.__module__.startswith("rsjax")}
    assert rs.LossAttribution in ours
    assert ours - {getattr(rs, name) for name in rs.__all__} == set()
    # `Any` would hide a type. A plot returns matplotlib's axes, and `portfolio_loss` returns a
    # `LossDistribution` or a `ValueLoss`.
    vague = {name for name, annotation in returned.items() if annotation is typing.Any}
    assert {name for name in vague if not name.endswith(".plot")} <= {"portfolio_loss"}
