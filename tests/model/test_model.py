import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import PAPER, SWAP, expm_prices, paper_model, random_fields, seasonal

import rsjax as rs

GENERATOR = PAPER["generator"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"generator": GENERATOR.T}, "row 0 sums to 0.0828.*transposed"),
        ({"generator": GENERATOR.T / 1000}, "transposed"),
        ({"generator": GENERATOR.T, "names": ["low", "mid", "high"]}, r'row 0 \("low"\)'),
        ({"generator": -GENERATOR}, "negative rate, -0.33687, in column 1"),
        ({"generator": np.eye(3) + GENERATOR}, "transition matrix"),
        ({"generator": GENERATOR + np.diag([0, 0.05, 0])}, "row 1 .* diagonal entry to -0.254397"),
        ({"generator": [GENERATOR, GENERATOR.T]}, r"generator\[1\] row 0"),
        ({"generator": GENERATOR[:2]}, "square"),
        ({"generator": [[0.0, 0.0], [0.0]]}, "rows of equal length"),
        ({"loss": 40}, "loss is 40.*percent"),
        ({"hazard": [0.1, -0.1, 0.1]}, r"hazard\[1\] is -0.1"),
        ({"rate": [0.01, 0.02]}, "2 values.*3 regimes"),
        ({"rate": np.nan}, "rate is nan"),
        ({"rate": "3%"}, "not a number"),
        ({"rate": np.zeros((2, 3)), "loss": np.ones((4, 3))}, r"rate \(2,\), loss \(4,\)"),
        ({"names": ["a", "a", "b"]}, "3 different names"),
        ({"rate": rs.Curve([1.0], [0.02])}, "rate is a Curve, which is not a number"),
        ({"generator": rs.Model([[0.0]])}, "generator is a Model. Give its generator"),
        ({"curve": np.zeros((9, 9))}, r"curve is array[^\n]{55}\.\.\.\. Give a Curve"),
        ({"curve": rs.Curve}, "curve is the class Curve"),
        ({"curve": 0.03}, "Give a Curve"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(changes, message):
    with pytest.raises(rs.InputError, match=message):
        paper_model(**changes)


def test_a_rate_in_percent_gets_a_warning_at_the_callers_line():
    with pytest.warns(rs.InputWarning, match="rate is 5.25.*percent") as caught:
        rs.Model(SWAP, rate=5.25)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("decimals", [2, 3, 4, 6])
def test_a_row_that_is_off_in_its_last_digit_is_accepted_and_balanced(decimals):
    printed = np.round(GENERATOR, decimals)
    printed -= np.diag(printed.sum(axis=1) + 10.0**-decimals)
    stored = np.asarray(rs.Model(printed).generator)
    np.testing.assert_allclose(stored.sum(axis=1), 0, atol=1e-16)
    assert stored[0, 1] == printed[0, 1]


def test_a_bad_traced_model_is_nan_and_leaves_the_others_alone():
    fields = random_fields(np.random.default_rng(0), 3, batch=(6,))
    right = expm_prices({name: values[0] for name, values in fields.items()}, 5.0)[0]
    fields["generator"][1] = GENERATOR.T
    fields["loss"][2, 0] = 40
    fields["hazard"][3, 1] = -0.1
    fields["rate"][4, 2] = np.inf
    fields["generator"][5] *= 1e30
    prices = jax.jit(lambda fields: rs.price(rs.Model(**fields), rs.ZeroBond(5.0)))(fields)
    assert np.isnan(prices[1:]).all()
    np.testing.assert_allclose(prices[0], right, atol=1e-13)


def test_a_model_spoiled_by_a_pytree_update_is_nan():
    spoiled = jax.tree.map(lambda leaf: leaf - 1e-3, paper_model())
    assert np.isnan(rs.price(spoiled, rs.ZeroBond(1.0))).all()


@pytest.mark.parametrize(
    "generator",
    [
        GENERATOR,
        rs.PiecewiseGenerator([1.0], [GENERATOR, 2 * GENERATOR]),
        rs.SmoothGenerator(seasonal, (GENERATOR, 0.5)),
        rs.SmoothGenerator(lambda _, t: GENERATOR * (1 + t)),
    ],
)
def test_every_array_of_a_batched_model_carries_the_batch(generator):
    model = paper_model(generator=generator, rate=np.zeros((4, 2, 1)), curve=rs.Curve([1], [0.02]))
    assert {leaf.shape[:2] for leaf in jax.tree.leaves(model)} == {(4, 2)}
    assert model.generator_at(0.3).shape == (4, 2, 3, 3)


def test_a_function_may_return_a_stack_for_batched_parameters():
    stacked = rs.SmoothGenerator(lambda scale, t: scale[:, None, None] * SWAP * t, [1.0, 2.0])
    np.testing.assert_allclose(rs.Model(stacked).generator_at(3.0), [3 * SWAP, 6 * SWAP])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda _, t: jnp.ones(3), r"shape \(3,\)"),
        (lambda _, t: GENERATOR.T, "t=0.*transposed"),
        (lambda _, t: SWAP if t < 1 else 2 * SWAP, "jnp.where"),
        (lambda t: SWAP, r"\(params, t\)"),
        (lambda _, t: SWAP * (2 - t), "t=2.0.*negative rate"),
    ],
)
def test_a_function_that_gives_no_generator_is_refused(function, message):
    with pytest.raises(rs.InputError, match=message):
        rs.price(rs.Model(rs.SmoothGenerator(function, 1.0)), rs.ZeroBond([1.0, 5.0]))


@pytest.mark.parametrize(("times", "message"), [([1.0], "K matrices"), ([2, 1], "out of order")])
def test_pieces_that_do_not_fit_their_times_are_refused(times, message):
    with pytest.raises(rs.InputError, match=message):
        rs.PiecewiseGenerator(times, [SWAP] * 3)
