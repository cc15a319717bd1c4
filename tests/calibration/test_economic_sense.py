import rsjax as rs
from rsjax.calibration.economic_sense import economic_warnings

CYCLE = [[-0.3, 0.3, 0], [0.4, -0.6, 0.2], [0, 0.8, -0.8]]
MODEL = rs.Model(CYCLE, hazard=[0.01, 0.03, 0.1], loss=0.6, names=["calm", "tense", "crisis"])


def test_a_cycle_with_positive_hazards_gets_no_warning_even_if_some_switches_are_absent():
    assert economic_warnings(MODEL, 0) == []


def test_a_hazard_at_zero_is_named_and_counted_with_a_remedy():
    model = MODEL.replace(hazard=[0, 0.03, 0.1])
    [today] = economic_warnings(model, [0.8, 0.1, 0.1])
    assert today.startswith("Today's hazard rate is 0, ") and "--ladder 9" in today
    assert "no default in regime calm" in economic_warnings(model, 1)[0]
    issuers = MODEL.replace(hazard=[[0, 0.03, 0.1], [0, 0.1, 0.2], [0.01, 0.03, 0.1]])
    assert "for 2 of 3 issuers" in economic_warnings(issuers, 0)[0]
    assert economic_warnings(model, 0, fitted=["generator"]) == []


def test_regimes_that_are_never_left_are_named_singly_or_as_a_class():
    for generator, named in (
        ([[-0.3, 0.3, 0], [0.4, -0.6, 0.2], [0, 1e-4, -1e-4]], "regime crisis,"),
        ([[-0.3, 0.3, 0], [0, -0.2, 0.2], [0, 0.8, -0.8]], "regimes tense and crisis,"),
        ([[0, 0, 0], [0.4, -0.6, 0.2], [0, 0, 0]], "regime calm, or regime crisis,"),
    ):
        [warning] = economic_warnings(MODEL.replace(generator=generator), 0, remedy="Refit.")
        assert f"never leaves {named}" in warning and warning.endswith("Refit.")
