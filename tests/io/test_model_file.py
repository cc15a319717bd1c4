import datetime
import tomllib
import types
from pathlib import Path

import jax
import numpy as np
import pytest

import rsjax as rs

FORMAT_1 = Path(__file__).parent / "data" / "format_1.toml"
FORMAT_2 = FORMAT_1.with_name("format_2.toml")
FORMAT_3 = FORMAT_1.with_name("format_3.toml")
SMALL = "format = 1\ngenerator = [[-1, 1], [2, -2]]\n"


def assert_same(model, other):
    assert jax.tree.structure(model) == jax.tree.structure(other)
    for leaf, other_leaf in zip(jax.tree.leaves(model), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(leaf, other_leaf)


def test_a_file_of_format_1_still_loads():
    matrices = [[[-0.4, 0.4], [0.2, -0.2]], [[-0.1, 0.1], [0.5, -0.5]]]
    expected = rs.Model(
        rs.PiecewiseGenerator([2.0], matrices),
        *([0.0, 0.005], [0.01, 0.08], 0.6, [0.15, 0.4], 0.02),
        curve=rs.Curve([1.0, 10.0], [0.01, 0.025]),
        names=["calm", "stressed"],
    )
    model, regime, date, _ = rs.load_fit(FORMAT_1)
    assert_same(model, expected)
    assert (regime, date) == (1, datetime.date(2016, 11, 30))


@pytest.mark.parametrize(
    ("release", "version"), [("0.1", 1), ("0.2", 2), ("0.2_pool", 2), ("0.3", 3), ("0.3_cycle", 3)]
)
def test_a_file_that_a_release_wrote_opens_with_every_key_and_digit(tmp_path, release, version):
    """These files are as each release's own code saved them. Never write them again."""
    original = FORMAT_1.with_name(f"saved_by_{release}.toml")
    model, regime, date, record = rs.load_fit(original)
    fit = record and types.SimpleNamespace(model=model, regime=regime, _record=lambda: record)
    rs.save_model(tmp_path / "again.toml", model, regime=regime, date=date, fit=fit)
    written, again = (
        tomllib.loads(p.read_text("utf-8")) for p in (original, tmp_path / "again.toml")
    )
    assert written["format"] == version
    assert again == written


def test_saving_and_loading_changes_no_bit(tmp_path):
    random = np.random.default_rng(0)
    rates = random.lognormal(0, 8, (3, 3)) * (1 - np.eye(3))
    names = ['a "quoted" name', "危機", "back\\slash"]
    constant = rs.Model(rates - np.diag(rates.sum(1)), *random.random((3, 3)) / 9, names=names)
    for model in (constant, rs.load_model(FORMAT_1), rs.Model([[0.0]])):
        rs.save_model(tmp_path / "model.toml", model, regime=0, date=datetime.date(2020, 2, 29))
        loaded, regime, date, _ = rs.load_fit(tmp_path / "model.toml")
        assert_same(loaded, model)
        assert (regime, date) == (0, datetime.date(2020, 2, 29))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_a_model_file_reads_the_same_however_it_was_saved(write, encoding):
    content = "```toml\n# Société\n" + SMALL + 'rate\u00a0= “3%”\nhazard = ["50bp", "0.08"]\n```\n'
    path = write(content.replace("\n", "\r\n").encode(encoding))
    assert_same(rs.load_model(path), rs.Model([[-1, 1], [2, -2]], 0.03, [0.005, 0.08]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SMALL + "hazzard = 0.1", "unknown key 'hazzard'. Did you mean 'hazard'"),
        (
            SMALL + "[curve]\ntimes = [1]\nzero_rate = [0.1]",
            r"in \[curve\]. Did you mean 'zero_rates'",
        ),
        (SMALL + "[curve]\ntimes = [1]\nzero_rates = [0.1]\nloss = 0.6", "Move it above"),
        ("format = 4\nnew_key = 1", "format 4, which is newer.* Upgrade"),
        ("format = 1", "'generator' is missing"),
        (SMALL + "loss = 40", "table.csv: loss is 40.*percent"),
        (SMALL + "loss = true", "not a number"),
        (SMALL + "rate = nan", "not finite"),
        (SMALL + "rate = [[0.1, 0.2], [0.1, 0.2]]", "one model, not a batch"),
        (SMALL + "regime = 2", "from 0 to 1"),
        (SMALL + 'names = ["calm", "wild"]\nregime = "clam"', "Did you mean 'calm'"),
        (SMALL + "rate = 0,03", "not valid TOML.*line 3"),
    ],
)
def test_a_bad_model_file_is_refused_with_its_cause(write, content, message):
    with pytest.raises(rs.InputError, match=message):
        rs.load_model(write(content))


def test_a_model_that_a_file_cannot_hold_leaves_the_earlier_file_whole(write):
    path, model = write(SMALL), rs.Model([[0.0]])
    spoilt = jax.tree.map(lambda leaf: np.full(leaf.shape, np.nan), model)
    batch = rs.Model([[0.0]], [[0.1], [0.2]])
    for bad, message in [(batch, "batch"), (spoilt, "not finite"), ("flat.toml", "Call save_")]:
        with pytest.raises(rs.InputError, match=message):
            rs.save_model(path, bad)
    assert path.read_text() == SMALL


def test_a_format_2_file_opens_whole():
    model, regime, date, record = rs.load_fit(FORMAT_2)
    np.testing.assert_allclose(regime, [0.75, 0.25])
    assert (model.names, str(date)) == (("calm", "stressed"), "2026-02-10")
    assert jax.tree.map(lambda x: x.tolist(), vars(model.hazard_profile)) == {
        "times": [1.0, 5.0],
        "values": [0.5, 1.25, 2.0],
    }
    assert (model.rate_factor.speed, model.rate_factor.volatility) == (0.03, 0.01)
    assert record.request == (
        ("generator", "hazard[1]"),
        (("loss", 0.6, 0.6), ("hazard[1]", -np.inf, 0.5)),
        *("hazard", 20.0, True, ("generator",), True, "", ""),
    )
    assert record[1:] == (8.0, (0.35, 0.25, 0.07), 3.5, 2, 3, (0.75, 0.25))


def test_a_format_2_pool_opens_whole():
    market = rs.Model([[-0.1, 0.1], [0.5, -0.5]], 0.03, [0.005, 0.04], 0.6)
    expected = rs.Portfolio(
        market,
        names=["Oak", "Élan"],
        scale=[0.5, 2.0],
        notional=[3.0, 7.0],
        hazard=[[0.01, 0.05], [0.02, 0.2]],
        loss=[[0.4, 0.6], [0.5, 0.7]],
        shock=[[0.0, 0.05], [0.0, 0.0]],
        lost=0.6,
        recovered=0.4,
    )
    assert_same(rs.load_model(FORMAT_2.with_name("format_2_pool.toml")), expected)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("regime = 0", "regime = 1", "not the likeliest"),
        ("rank = 2", "rnak = 2", "Did you mean 'rank'"),
        ("rank = 2", 'rank = "two"', r"rank in \[fit\]"),
        ("0.35, 0.25, 0.07", "0.35", "must have 3 values"),
        ('"hazard[1]"]', '"hazard[2]"]', r"hazard\[2\]"),
    ],
)
def test_a_damaged_record_is_refused(write, before, after, message):
    with pytest.raises(rs.InputError, match=message):
        rs.load_fit(write(FORMAT_2.read_text().replace(before, after)))


def test_only_a_new_key_makes_a_file_format_2(tmp_path):
    path = tmp_path / "model.toml"
    model, regime, *_ = rs.load_fit(FORMAT_2)
    plain = model.replace(rate_factor=None, hazard_profile=None)
    for saved, current, version in ((model, 0, 2), (plain, regime, 2), (plain, [0.0, 1.0], 1)):
        rs.save_model(path, saved, regime=current)
        assert path.read_text().startswith(f"format = {version}")
        assert jax.tree.all(jax.tree.map(np.array_equal, rs.load_model(path), saved))


def test_a_format_3_file_opens_whole_and_is_saved_whole(tmp_path):
    chain = rs.Model(
        [[-0.1, 0.1], [0.5, -0.5]], hazard=[0.005, 0.04], loss=0.6, names=["calm", "stressed"]
    )
    expected = rs.Portfolio(
        chain,
        names=['Élan, "S.A."', "=Oak", "007"],
        groups={"sector": ["Energy", "Banks", ""], "rating": ["BB", "", ""]},
        scale=[1.0, 1.5, 1.0],
        notional=[3.0, 2.0, 2.0],
        hazard=[[0.005, 0.04], [0.01, 0.05], [0.005, 0.04]],
        loss=[[0.4, 0.4], [0.6, 0.6], [0.6, 0.6]],
        profile=rs.Profile([[1, 5], [3, 3], [1, 5]], [[0.5, 1.25, 2], [1, 0.75, 0.75], [1, 1, 1]]),
    )
    market, regime, date, record = rs.load_fit(FORMAT_3)
    assert_same(market, expected)
    assert (regime, str(date), record.request.free) == (0, "2026-02-10", ("profile",))
    rs.save_model(tmp_path / "market.toml", market)
    assert_same(rs.load_model(tmp_path / "market.toml"), expected)


@pytest.mark.parametrize("steps", [1, 3])
def test_only_profiles_and_groups_make_a_file_format_3_and_any_name_survives(tmp_path, steps):
    path = tmp_path / "market.toml"
    names = ["a\nb", "tab\t\\", "“curly”\u00a0‘one’", "\x7f\x00", "株式会社 😀", "1e5", "", "'''"]
    plain = rs.Portfolio(rs.Model([[0.0]], hazard=0.02), names=names, loss=np.linspace(0, 1, 8))
    values = np.random.default_rng(0).lognormal(size=(8, steps))
    profiled = plain.replace(profile=rs.Profile(np.arange(1.0, steps), values))
    for pool, version in ((plain, 2), (profiled, 3), (plain.replace(groups={'a "b".c': names}), 3)):
        rs.save_model(path, pool)
        assert path.read_text().startswith(f"format = {version}")
        assert_same(rs.load_model(path), pool)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("[1.0, 0.75]", "[1.0]", "issuer '=Oak': profile needs 2 values"),
        ("[1.0, 0.75]", "[1.0, -0.75]", "issuer '=Oak': profile is .* 0 or more"),
        ("[0.01, 0.05]", "[0.01, 0.05, 0.1]", "issuer '=Oak': hazard has 3 numbers"),
        ("scale = 1.5", "scael = 1.5", "Did you mean 'scale'"),
        ('name = "007"', "name = 7", "write its labels as"),
        ('name = "007"', "", "issuer 2 has no name"),
        ("notional = 2.0", "loss = 0.5", "loss is in both"),
        ("notional = 2.0", "size = 4", "number of issuers is not clear"),
    ],
)
def test_a_damaged_issuer_is_refused_by_name(write, before, after, message):
    with pytest.raises(rs.InputError, match=message):
        rs.load_model(write(FORMAT_3.read_text().replace(before, after)))
