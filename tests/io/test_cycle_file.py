"""A cycle's model file keeps every digit, can be edited by hand, and is told from a market's."""

import datetime
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import rsjax as rs
from rsjax.cli import main
from rsjax.io.cycle_file import load_cycle

STRESS = Path(__file__).parent / "data" / "format_3_cycle.toml"
EXAMPLES = Path(__file__).parents[2] / "examples"
ECONOMY = [[-0.2, 0.2], [0.8, -0.8]]
GENERATORS = [
    [[-0.052, 0.05, 0.002], [0.1, -0.12, 0.02], [0, 0, 0]],
    [[-0.16, 0.15, 0.01], [0.05, -0.15, 0.1], [0, 0, 0]],
]


@pytest.mark.parametrize("labels", [(), (['Ä "1"', "=B"], ["up", "down"])])
def test_a_saved_cycle_comes_back(tmp_path, labels):
    cycle = rs.Migration(np.array(ECONOMY) / 3, np.array(GENERATORS) / 7, *labels)
    path, day = tmp_path / "cycle.toml", datetime.date(2026, 2, 9)
    rs.save_model(path, cycle, regime=[0.25, 0.75], date=day)
    for saved in (load_cycle(path), rs.load_fit(path)):
        np.testing.assert_array_equal(saved.model.economy, cycle.economy)
        np.testing.assert_allclose(saved.model.generators, cycle.generators, rtol=1e-15)
        assert (saved.model.ratings, saved.model.names) == (cycle.ratings, cycle.names)
        assert (saved.regime.tolist(), saved.date) == ([0.25, 0.75], day)


def test_a_stress_test_written_by_hand_opens_and_is_saved_again(tmp_path):
    saved = load_cycle(STRESS)
    rs.save_model(tmp_path / "again.toml", saved.model)
    again = rs.load_model(tmp_path / "again.toml")
    assert saved.regime == 1
    assert again.economy.times.tolist() == [2.25]
    assert again.economy.matrices.tolist() == [[[-0.2, 0.2], [0, 0]], ECONOMY]
    np.testing.assert_allclose(again.generators, GENERATORS, rtol=1e-15)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("generators =", "generatrs =", "Did you mean 'generators'"),
        ("times =", "regime = 0\ntimes =", "regime is below \\[economy\\]"),
        ('"1%"', "0.3", "sums to"),
        ('["IG", "HY"]', '"IG"', "ratings is 'IG'"),
        ('regime = "recession"', 'regime = "slump"', "slump"),
        ("format = 3", "format = 4", "Upgrade"),
    ],
)
def test_a_bad_edit_is_named(tmp_path, old, new, message):
    path = tmp_path / "edited.toml"
    path.write_text(STRESS.read_text().replace(old, new))
    with pytest.raises(rs.InputError, match=f"edited.toml: .*{message}"):
        rs.load_model(path)


def test_a_market_is_not_a_cycle():
    with pytest.raises(rs.InputError, match=r"holds no cycle.*rsjax cycle"):
        load_cycle(EXAMPLES / "model.toml")


@pytest.mark.parametrize(
    "words",
    [
        "price CYCLE bonds.csv",
        "risk CYCLE bonds.csv",
        "explain CYCLE CYCLE bonds.csv",
        "portfolio CYCLE --size 3",
        "portfolio model.toml --size 3 --historical CYCLE",
        "calibrate corporate_2016-11.csv --model CYCLE",
        "calibrate corporate_2016-11.csv --prior CYCLE",
        "calibrate corporate_2016-11.csv --previous CYCLE",
        "forecast CYCLE",
        "simulate CYCLE",
    ],
)
def test_commands_that_need_a_market_refuse_a_cycle(monkeypatch, words):
    monkeypatch.chdir(EXAMPLES)
    result = CliRunner().invoke(main, [str(STRESS) if w == "CYCLE" else w for w in words.split()])
    assert result.exit_code == 2
    assert "holds a cycle of ratings" in result.stderr
