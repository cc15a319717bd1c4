"""What the headers of a scenario table mean: `hazard_1`, `rate_shift (bp)`, `loss:Energy`."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import NamedTuple

from rsjax.errors import InputError, warn
from rsjax.io.headers import UNSCALED_UNITS, header_tenor, split_header, unit_named
from rsjax.io.reading import quoted
from rsjax.model.fields import FACTOR_FIELDS, FIELDS
from rsjax.model.regimes import regime_labels
from rsjax.text.numbers import SCALES, UNIT_WORDS, fold, parse_number

PROBABILITY = "probability"
"""The field of the columns that give each regime's probability of being the current one."""

SPREAD = "spread"
"""The field of the columns that shift hazard × loss."""

CURVE = "curve"
"""The field of the columns that shift a key rate."""

CREDIT = ("hazard", "loss", SPREAD)
"""The fields that a column may change for some issuers alone."""

SPELLINGS = {name: "|".join(field.spellings) for name, field in (FIELDS | FACTOR_FIELDS).items()}
SPELLINGS[PROBABILITY] = "(?:regime )?prob(?:ability)?(?: of)?"
SPELLINGS[SPREAD] = "(?:credit )?spreads?"
OPERATIONS = ("set", "scale", "shift")  # In the order in which they are applied.
# Columns that hold no parameter. "ignore" matches the index columns that data frames write.
_LABELS = {
    "id": "id|(scenario|scen)( ?(id|name|number|no))?|name|label|path",
    "regime": "(current )?(regime|state)",
    "ignore": "|unnamed \\d+|index( level \\d+)?|row",
}
# A header such as "hazard_9" still marks the header row, even if the model has no such regime.
_NEAR_MISS = re.compile(rf"({'|'.join(SPELLINGS.values())}) \d.*|{_LABELS['regime']}")
_MISSPELT_CHANGE = re.compile(r"\w+_(scale|shift)")
_KEY_RATE = re.compile(r"(key)?rateshift")
_LAST_BRACKET = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")
_UNIT = re.compile(rf"(?: in)? (?:{'|'.join(word for word in UNIT_WORDS if word[0].isalpha())})$")
_PURE_UNIT = re.compile(rf" \(+({UNSCALED_UNITS.pattern})\)+$")


class Meaning(NamedTuple):
    """What a header stands for. `Change` explains the fields."""

    field: str
    regimes: tuple[int, ...]
    operation: str
    target: str | None = None
    tenor: float | None = None


class Change(NamedTuple):
    """A column that sets, scales or shifts a field of the model.

    Attributes:
        regimes: Empty for all regimes, one for a single regime, or two for a switching rate.
        target: The issuer or the group that it is aimed at, as it was written, or None for all.
        tenor: A key rate's, in years.
        column: Its index in the table.
        unit: The factor that converts its numbers to decimals.
    """

    field: str
    regimes: tuple[int, ...]
    operation: str
    target: str | None
    tenor: float | None
    column: int
    header: str
    unit: float


@dataclass(frozen=True)
class ScenarioColumns:
    """What a table's columns mean.

    Attributes:
        id, regime: The indices of the columns of labels and of current regimes, if there are any.
        changes: In the order in which they are applied.
        probabilities: A column for each regime, or none.
    """

    id: int | None
    regime: int | None
    changes: tuple[Change, ...]
    probabilities: tuple[Change, ...]


class Vocabulary:
    """The column names that are valid for a model with these regimes.

    `renames` holds the entries of --scenario-column, as NAME=HEADER.
    """

    def __init__(self, names: Sequence[str], renames: Sequence[str] = ()) -> None:
        self.names = names
        labels = regime_labels(names).items()
        self.regimes = {_words(label): index for label, index in labels if _words(label)}
        regime = "|".join(map(re.escape, self.regimes))
        # What may follow a field's name: " calm", " 0 to 2", " crisis scale" or " shift".
        self._after_field = re.compile(
            rf"(?: ({regime})(?:(?: to)? ({regime}))?)?(?: (scale|shift))?"
        )
        self._renames = {}
        for entry in renames:
            name, equals, header = entry.partition("=")
            if not equals:
                raise InputError(
                    f"--scenario-column is {quoted(entry)}. Write NAME=HEADER, as in hazard_0=PD1, "
                    "or ignore=HEADER."
                )
            self._renames[fold(header)] = name

    def is_header(self, cells: Sequence[str]) -> bool:
        """Tell whether a row is the header: it has no numbers, and names some parameter."""
        named = any(self._parse(cell) or _NEAR_MISS.fullmatch(self._name(cell)) for cell in cells)
        named |= any(_MISSPELT_CHANGE.match(fold(cell[:200])) for cell in cells)
        return named and not any(map(parse_number, cells))

    def read(
        self, source: str, headers: Sequence[str], text_columns: Collection[int]
    ) -> ScenarioColumns:
        """Return what each header means. An unknown one is refused, unless its column is text."""
        if unused := set(self._renames) - set(map(fold, headers)):
            raise InputError(
                f"--scenario-column names {quoted(min(unused))}, which {source} lacks."
            )
        found: dict[object, int] = {}
        changes = []
        for index, header in enumerate(headers):
            name = self._name(header)
            meaning = self._parse(header)
            label = _label(name) or (None if meaning else _label(self._name(header.split(" (")[0])))
            if label == "ignore":
                continue
            if not (meaning or label):
                if index not in text_columns:
                    raise InputError(f"{source}: {self._unknown(header)}")
                warn(f"{source}: column {quoted(header)} holds no numbers, and is not used.")
                continue
            if (earlier := found.setdefault(meaning or label, index)) != index:
                raise InputError(
                    f"{source}: columns {quoted(headers[earlier])} and {quoted(header)} mean the "
                    "same. Remove one, or pass --scenario-column ignore=HEADER."
                )
            if meaning:
                unit = self._unit(self.renamed(header)) or self._unit(header)
                changes.append(Change(*meaning, index, header, SCALES.get(unit or "", 1.0)))
        # Within an operation, a column for one regime comes after one for all, and so overrides it.
        changes.sort(key=lambda change: (OPERATIONS.index(change.operation), len(change.regimes)))
        probabilities = sorted(change for change in changes if change.field == PROBABILITY)
        if probabilities and ("regime" in found or len(probabilities) != len(self.names)):
            raise InputError(
                f"{source}: column {quoted(probabilities[0].header)} is a regime's probability. "
                f"Give one for each of the {len(self.names)} regimes, and no column regime."
            )
        changes = [change for change in changes if change.field != PROBABILITY]
        return ScenarioColumns(
            found.get("id"), found.get("regime"), tuple(changes), tuple(probabilities)
        )

    def meaning(self, header: str) -> str:
        """Return what a header would be read as by a model with the regimes that it names."""
        name = self._name(header)
        meaning = self._parse(header)
        if meaning and meaning.tenor:
            return f"rate_shift_{meaning.tenor:.4g}Y"
        if meaning and meaning.target:
            aimed = _plain(self.renamed(header).partition(":")[0])
            return f"{aimed.replace(' ', '_')}:{meaning.target}"
        spellings = (words for field, words in SPELLINGS.items() if meaning or field != SPREAD)
        field = any(re.match(rf"({words})\b", name) for words in spellings)
        return name.replace(" ", "_") if field else _label(name) or ""

    def regime(self, cell: str) -> int | None:
        """Return the regime that a cell gives by name or by number."""
        text = cell.strip().removesuffix(".0")
        return None if text.startswith("-") else self.regimes.get(_words(text))

    def renamed(self, header: str) -> str:
        """Return the name that a header was given, or else the header."""
        return self._renames.get(fold(header), header)

    def _name(self, header: str) -> str:
        """Return a header's words, after any renaming and without its unit."""
        return _plain(self.renamed(header))

    def _parse(self, header: str) -> Meaning | None:
        """Return what a header stands for after any renaming, or None."""
        text = self.renamed(header)
        whole = self._parameter(_plain(text))
        if aimed := self._aimed(text):
            return aimed
        if not whole and (found := header_tenor(_without_unit(text))):
            words, tenor = found
            return Meaning(CURVE, (), "shift", tenor=tenor) if _KEY_RATE.fullmatch(words) else None
        return whole

    def _aimed(self, text: str) -> Meaning | None:
        """Return the meaning of a header such as hazard_scale:Energy, or None for any other."""
        column, _, target = text.partition(":")
        meaning = self._parameter(_plain(column))
        target = _without_bracketed_unit(target).strip()
        if not (target and meaning and meaning.field in CREDIT):
            return None
        # In "hazard: crisis" the colon only separates the words of one name.
        is_one_name = self._parameter(_plain(text)) not in (None, meaning)
        return None if is_one_name else meaning._replace(target=target)

    def _unit(self, text: str) -> str | None:
        """Return a header's unit. A target's own words, such as BP, are no unit."""
        if not self._aimed(text):
            return split_header(text)[1]
        column, _, target = text.partition(":")
        return split_header(column)[1] or unit_named(target[len(_without_bracketed_unit(target)) :])

    def _parameter(self, name: str) -> Meaning | None:
        """Return the field, the regimes and the operation that a name stands for, or None."""
        for field, spellings in SPELLINGS.items():
            start = re.match(rf"({spellings})\b", name)
            if not start:
                continue
            rest = name[start.end() :]
            if field == "generator" and len(self.names) <= 10:
                rest = re.sub(r"^ (\d)(\d)\b", r" \1 \2", rest)  # generator_02 is from 0 to 2.
            match = self._after_field.fullmatch(rest)
            if not match:
                continue
            regimes = tuple(self.regimes[word] for word in match.groups()[:2] if word)
            operation = match[3]
            if field == PROBABILITY:
                is_valid = len(regimes) == 1 and not operation
                return Meaning(field, regimes, "set") if is_valid else None
            if field == SPREAD and operation != "shift":
                return None
            # The rate factor's parameters are the same in all regimes, and so take no index.
            axes = 2 if field == "generator" else 0 if field in FACTOR_FIELDS else 1
            if len(regimes) in (0, axes):
                return Meaning(field, regimes, operation or "set")
        return None

    def _unknown(self, header: str) -> str:
        """Return the message for a header that is not valid, with a suggestion."""
        last = len(self.names) - 1
        column, colon, _ = self.renamed(header).partition(":")
        if colon and self._parse(column):
            hint = "Only hazard, loss and spread_shift can be aimed at an issuer or a group."
        elif header_tenor(_without_unit(header)):
            hint = "Only a rate has a tenor, and it is shifted, as in rate_shift_10Y."
        elif (start := _MISSPELT_CHANGE.match(column)) and self._aimed(
            aimed := f"{start[0]}:{column[start.end() :].strip(' _')}"
        ):
            hint = f"For an issuer or a group, write {aimed}."
        elif any(int(number) > last for number in re.findall(r"\b\d{1,3}\b", _plain(column))):
            hint = f"Regimes count from 0, and this model's last is {last}."
        else:
            endings = ["", "_scale", "_shift", *(f"_{word}" for word in list(self.regimes)[:100])]
            known = ["id", "regime", *(field + end for field in FIELDS for end in endings)]
            known += [*FACTOR_FIELDS, "spread_shift"]
            nearest = get_close_matches(_plain(column).replace(" ", "_"), known, n=1, cutoff=0.7)
            hint = f'Did you mean "{nearest[0]}"?' if nearest else "Names are like hazard_0."
        return (
            f"column {quoted(header)} is not a parameter of the model. {hint} Pass "
            "--scenario-column NAME=HEADER to say what it is. For a label, NAME is id or ignore."
        )


def _label(name: str) -> str | None:
    """Return "id", "regime" or "ignore" if a header names such a column, and otherwise None."""
    return next((k for k, p in _LABELS.items() if name == k or re.fullmatch(p, name)), None)


def _plain(text: str) -> str:
    """Return a header's words, without its unit."""
    return _UNIT.sub("", _words(_PURE_UNIT.sub("", fold(text[:200]))))


def _without_unit(text: str) -> str:
    """Return a header with no unit at its end, and with the point of a tenor such as 1.5Y kept."""
    return _UNIT.sub("", fold(text[:200]).replace("_", " "))


def _without_bracketed_unit(target: str) -> str:
    """Drop "(bp)" from the end of a target, but keep "(Holdings)"."""
    found = _LAST_BRACKET.search(target)
    return target[: found.start()] if found and unit_named(found[0]) in SCALES else target


def _words(text: str) -> str:
    """Keep words and numbers, and the signs that tell ratings such as A+ and A- apart."""
    return " ".join(re.findall(r"[^\W\d_]+(?:[+-](?![^\W_]))?|\d+", fold(text[:200])))
