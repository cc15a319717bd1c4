"""The figures that the manual's prose gives for callable bonds and the rate factor's grid."""

import re
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import rsjax as rs
from rsjax.methods.sweep.sizing import size_grids

ROOT = Path(__file__).parents[3]


def page(name):
    return " ".join((ROOT / "docs" / name).read_text("utf-8").split())


def test_the_peak_tilts_are_those_of_the_formula():
    def peak(speed, life):
        times = np.linspace(0, life, 10_001)
        deviation = 0.01 * np.sqrt(-np.expm1(-2 * speed * times) / (2 * speed))
        return (deviation * -np.expm1(-speed * (life - times)) / speed).max()

    assert f"at {peak(0.03, 10):.1f} for a ten-year bond" in page("mathematics.md")
    assert f"at {peak(1e-12, 100):.1f} for a century bond" in page("mathematics.md")


@pytest.mark.parametrize(("calls", "words"), [(1, "more than"), (60, "rises to")])
def test_a_traced_factor_gets_the_wide_grid_from_the_stated_maturity(calls, words):
    years = int(re.search(rf"{words} (\d+) years", page("bonds.md"))[1])
    found = []

    def size(volatility):
        factor = rs.HullWhite(0.03, volatility)
        found.extend(size_grids(factor, bond, None).wide is not None for bond in bonds)

    bonds = [
        rs.CallableBond(rs.ZeroBond(years + side), np.linspace(1, 9, calls)) for side in (-1, 1)
    ]
    jax.eval_shape(size, 0.01)
    assert found == [False, True]


@pytest.mark.thorough
def test_the_values_of_the_call_are_those_of_the_example():
    values = runpy.run_path(str(ROOT / "examples" / "callable_high_yield.py"))["values"]
    quoted = re.findall(
        r"\| (?:Rates alone[^|]*|Regimes alone|Both) \| ([\d.]+) \|", page("bonds.md")
    )
    assert quoted == [f"{100 * value:.2f}" for value in values.values()]
