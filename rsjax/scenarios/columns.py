"""What the headers of a scenario table mean: `hazard_1`, `generator_0_2`, `rate_shift (bp)`."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import NamedTuple

from rsjax.errors import InputError, warn
from rsjax.io.headers import UNSCALED_UNITS, split_header
from rsjax.io.reading import quoted
from rsjax.model.fields import FACTOR_FIELDS, FIELDS
from rsjax.model.regimes import regime_labels
from rsjax.text.numbers import SCALES, UNIT_WORDS, fold, parse_number

PROBABILITY = "probability"
"""The field of the columns that give each regime's probability of being the current one."""

SPELLINGS = {name: "|".join(field.spellings) for name, field in (FIELDS | FACTOR_FIELDS).items()}
SPELLINGS[PROBABILITY] = "(?:regime )?prob(?:ability)?(?: of)?"
OPERATIONS = ("set", "scale", "shift")  # In the order in which they are applied.
# Columns that hold no parameter. "ignore" matches the index columns that data frames write.
_LABELS = {
    "id": "id|(scenario|scen)( ?(id|name|number|no))?|name|label|path",
    "regime": "(current )?(regime|state)",
    "ignore": "|unnamed \\d+|index( level \\d+)?|row",
}
# A header such as "hazard_9" still marks the header row, even if the model has no such regime.
_NEAR_MISS = re.compile(rf"({'|'.join(SPELLINGS.values())}) \d.*|{_LABELS['regime']}")
_UNIT = re.compile(rf"(?: in)? (?:{'|'.join(word for word in UNIT_WORDS if word[0].isalpha())})$")
_PURE_UNIT = re.compile(rf" \(+({UNSCALED_UNITS.pattern})\)+$")


class Change(NamedTuple):
    """A column that sets, scales or shifts a field of the model.

    Attributes:
        regimes: Empty for all regimes, one for a single regime, or two for a switching rate.
        column: Its index in the table.
        unit: The factor that converts its numbers to decimals.
    """

    field: str
    regimes: tuple[int, ...]
    operation: str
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
        names = map(self._name, cells)
        named = any(self._target(name) or _NEAR_MISS.fullmatch(name) for name in names)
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
            target = self._target(name)
            label = _label(name) or (None if target else _label(self._name(header.split(" (")[0])))
            if label == "ignore":
                continue
            if not (target or label):
                if index not in text_columns:
                    raise InputError(f"{source}: {self._unknown(header, name)}")
                warn(f"{source}: column {quoted(header)} holds no numbers, and is not used.")
                continue
            if (earlier := found.setdefault(target or label, index)) != index:
                raise InputError(
                    f"{source}: columns {quoted(headers[earlier])} and {quoted(header)} mean the "
                    "same. Remove one, or pass --scenario-column ignore=HEADER."
                )
            if target:
                unit = (
                    split_header(self._renames.get(fold(header), ""))[1] or split_header(header)[1]
                )
                changes.append(Change(*target, index, header, SCALES.get(unit or "", 1.0)))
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
        field = any(re.match(rf"({spellings})\b", name) for spellings in SPELLINGS.values())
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
        return _UNIT.sub("", _words(_PURE_UNIT.sub("", fold(self.renamed(header)[:200]))))

    def _target(self, name: str) -> tuple[str, tuple[int, ...], str] | None:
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
                return (field, regimes, "set") if len(regimes) == 1 and not operation else None
            # The rate factor's parameters are the same in all regimes, and so take no index.
            axes = 2 if field == "generator" else 1 if field in FIELDS else 0
            if len(regimes) in (0, axes):
                return field, regimes, operation or "set"
        return None

    def _unknown(self, header: str, name: str) -> str:
        """Return the message for a header that is not valid, with a suggestion."""
        last = len(self.names) - 1
        if any(int(number) > last for number in re.findall(r"\b\d{1,3}\b", name)):
            hint = f"Regimes count from 0, and this model's last is {last}."
        else:
            endings = ["", "_scale", "_shift", *(f"_{word}" for word in list(self.regimes)[:100])]
            known = ["id", "regime", *(field + end for field in FIELDS for end in endings)]
            known += FACTOR_FIELDS
            nearest = get_close_matches(name.replace(" ", "_"), known, n=1, cutoff=0.7)
            hint = f'Did you mean "{nearest[0]}"?' if nearest else "Names are like hazard_0."
        return (
            f"column {quoted(header)} is not a parameter of the model. {hint} Pass "
            "--scenario-column NAME=HEADER to say what it is. For a label, NAME is id or ignore."
        )


def _label(name: str) -> str | None:
    """Return "id", "regime" or "ignore" if a header names such a column, and otherwise None."""
    return next((k for k, p in _LABELS.items() if name == k or re.fullmatch(p, name)), None)


def _words(text: str) -> str:
    """Keep words and numbers, and the signs that tell ratings such as A+ and A- apart."""
    return " ".join(re.findall(r"[^\W\d_]+(?:[+-](?![^\W_]))?|\d+", fold(text[:200])))
