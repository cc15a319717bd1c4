"""What a table's columns act on in one book: the issuers that they name, and the key rates."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rsjax.book.key_rates import STANDARD_TENORS, knots_of, with_knots
from rsjax.errors import InputError, suggestion, warn
from rsjax.io.reading import list_cells, quoted
from rsjax.model.model import market_of
from rsjax.model.portfolio import Portfolio, issuer_names
from rsjax.scenarios.columns import Change
from rsjax.text.numbers import fold
from rsjax.workflows.books import NO_LABEL, HeldBook
from rsjax.workflows.exposures import MOST_KEY_RATES
from rsjax.workflows.issuers import WHOLE_POOL, market_labels


def with_key_rates(held: HeldBook, changes: Sequence[Change]) -> tuple[HeldBook, tuple[float, ...]]:
    """Return the book in a model with a knot at each key rate, and the key rates' tenors.

    They are those of the columns. A lone one has the neighbours that a risk report shows.
    """
    tenors = np.unique([change.tenor for change in changes if change.tenor])
    if not len(tenors):
        return held, ()
    if len(tenors) == 1:
        has_curve = market_of(held.model).curve is not None
        usual = np.asarray(knots_of(held.model) if has_curve else STANDARD_TENORS)
        if not (1 < len(usual) <= MOST_KEY_RATES and np.isclose(usual, tenors).any()):
            usual = np.array(STANDARD_TENORS)
        tenors = np.union1d(tenors, usual[~np.isclose(usual, tenors)])
    # A curve's last forward rate holds for ever, so it takes one more knot to keep the shift flat.
    model = with_knots(held.model, np.append(tenors, tenors[-1] + 1))
    return replace(held, model=model), tuple(tenors.tolist())


def with_targets(
    held: HeldBook, changes: Sequence[Change]
) -> tuple[HeldBook, dict[str, np.ndarray]]:
    """Return the book in a market, and a mask of that market's issuers for each target.

    One issuer's model becomes a market of copies, one for each set of rows that change together.
    """
    aimed = {change.target: change for change in changes if change.target}
    if not aimed:
        return held, {}
    if isinstance(held.model, Portfolio):
        return held, {target: _issuers_in(held, change) for target, change in aimed.items()}
    masks = np.array([_members(held, change)[1] for change in aimed.values()])
    masks, issuer = np.unique(masks, axis=1, return_inverse=True)
    issuer = issuer.ravel().astype(np.int32)
    pairs = zip(held.holdings, held.book.by_batch(issuer), strict=True)
    holdings = tuple(holding._replace(issuer=numbers) for holding, numbers in pairs)
    names = [", ".join(np.array([*aimed])[mask]) or "the other rows" for mask in masks.T]
    market = Portfolio(held.model, names=names)
    held = replace(held, model=market, holdings=holdings, issuer=issuer)
    return held, dict(zip(aimed, masks, strict=True))


def _issuers_in(held: HeldBook, change: Change) -> np.ndarray:
    """Return a mask of the issuers that a column applies to, and warn if it may be a mistake."""
    issuers, rows = _members(held, change)
    single = held.issuer != WHOLE_POOL
    struck = issuers[held.issuer] & single
    column = f"Scenario column {quoted(change.header)}"
    if single[held.book.can_default].all() and not struck.any():
        warn(f"{column} changes nothing, since the book has no row of its issuers.")
    if (others := np.flatnonzero(struck & ~rows)).size:
        names = list_cells(dict.fromkeys(np.array(held.issuers)[others].tolist()))
        warn(
            f"{column} changes whole issuers, and so also {len(others):,} rows that are outside "
            f"its group, of {names}."
        )
    return issuers


def _members(held: HeldBook, change: Change) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the issuers and of the rows that a target names, as NAME or HEADER=NAME."""
    assert change.target
    headers = _label_headers(held)
    name = change.target
    header, equals, label = (part.strip() for part in name.partition("="))
    is_known = held.book.has_column(header) or fold(header) in ("kind", *map(fold, headers))
    if equals and header and is_known:
        headers, name = [header], label
    found = {header: _labelled(held, header, name) for header in headers}
    found = {header: masks for header, masks in found.items() if any(map(np.any, masks))}
    column = f"Scenario column {quoted(change.header)}"
    if not found:
        labels = [cell for header in headers for cell in _labels(held, header)]
        hint = suggestion(name, labels, quoted)
        raise InputError(
            f"{column} is aimed at {quoted(name)}, which is no issuer or group of the model or "
            f"the book.{hint} Mend the name, or pass --scenario-column ignore=HEADER."
        )
    # Headers that pick the same issuers, as a name and a ticker may, leave no doubt.
    distinct = defaultdict(list)
    for header, (issuers, rows) in found.items():
        distinct[(issuers if len(issuers) else rows).tobytes()].append(header)
    if len(distinct) > 1:
        start = change.header.partition(":")[0] if ":" in change.header else "NAME"
        choices = " or ".join(f"{start}:{first}={name}" for first, *_ in distinct.values())
        raise InputError(
            f"{column} is aimed at {quoted(name)}, which is found under both "
            f"{' and '.join(quoted(first) for first, *_ in distinct.values())}. Say which: head "
            f"it {choices}."
        )
    return next(iter(found.values()))


def _label_headers(held: HeldBook) -> list[str]:
    """Return the headers under which a name is sought: none that holds a term or a price."""
    book = held.book
    headers = ["issuer"] if isinstance(held.model, Portfolio) or any(book.issuers) else []
    headers += [header for header, _ in getattr(held.model, "groups", ())]
    headers += [header for header in book.headers if not book.reading.columns.get(header)]
    return list({fold(header): header for header in headers}.values())


def _labels(held: HeldBook, header: str) -> list[str]:
    """Return the labels under a header, of the market's issuers and then of the rows."""
    return [*_issuer_labels(held, header), *_row_labels(held, header)]


def _issuer_labels(held: HeldBook, header: str) -> Sequence[str]:
    if not isinstance(held.model, Portfolio):
        return []
    if fold(header) == "issuer":
        return issuer_names(held.model)
    return market_labels(held.model, header) or [""] * held.model.size


def _row_labels(held: HeldBook, header: str) -> Sequence[str]:
    if fold(header) == "issuer" and not any(held.issuers):
        return [""] * len(held.book)
    return held.labels(header)


def _labelled(held: HeldBook, header: str, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the issuers and the rows that have a label. Case counts only in a tie."""
    labels = set(_labels(held, header))
    chosen = {name} & labels or {label for label in labels if fold(label) == fold(name)}
    issuers = np.array([label in chosen for label in _issuer_labels(held, header)], bool)
    cells = _row_labels(held, header)
    rows = np.array([cell in chosen for cell in cells])
    if len(issuers):
        # The book's labels come before the market's own.
        stated = (held.issuer != WHOLE_POOL) & ~np.isin(cells, ("", NO_LABEL))
        issuers[held.issuer[stated]] = False
        issuers[held.issuer[rows & (held.issuer != WHOLE_POOL)]] = True
    return issuers, rows
