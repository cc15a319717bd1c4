from pathlib import Path

import jax
import pytest


def test_inspect_shows_columns_rows_and_what_was_left_out(run):
    Path("desk.csv").write_text(
        "ISIN,Cpn,Maturity,Px Last,Desk,Redemption\n"
        "A,6,2032-06-30,99,x,103\nB,5,2020-01-31,98,y,100"
    )
    found = run("inspect desk.csv --date 2027-04-14 --json").json
    assert (found["read_as"], found["usable"], found["count"]) == ("quotes", True, 1)
    assert (found["columns"]["Px Last"], found["columns"]["Desk"]) == ("price", None)
    assert found["skipped"] == [{"line": 3, "reason": "matured"}]
    assert "--column redemption=" in found["warnings"][0]
    [row] = found["rows"]
    assert (row["end_date"], row["value"]) == ("2032-06-30", 0.99)
    assert row["accrued"] == pytest.approx(0.03 * 104 / 181)
    assert "not used" in run("inspect desk.csv --date 2027-04-14").stdout


def test_inspect_lists_every_flag_that_would_settle_a_table(run):
    Path("desk.csv").write_text("coupon,maturity\n0.05,03/04/2031")
    found = run("inspect desk.csv --json").json
    assert (found["read_as"], found["usable"]) == ("instruments", False)
    assert all(flag in " ".join(found["doubts"]) for flag in ("--day-first", "--date", "--units"))
    settled = run("inspect desk.csv --json --day-first --date 2027-04-14 --units decimal").json
    assert (settled["usable"], settled["rows"][0]["end_date"]) == (True, "2031-04-03")


def test_inspect_compiles_nothing(run):
    Path("swaps.csv").write_text("tenor,quoted spread,coupon\n3Y,210,100\n")
    Path("ratings.csv").write_text("From,A,D,NR\nA,90,1,9\n")
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for arguments in (
            "bonds.csv --date 2016-11-30",
            "options.csv",
            "corporate_2016-11.csv",
            "treasury_2016-11.csv --as curve",
            "swaps.csv --standard-cds --date 2027-04-14",
            "ratings.csv --as transitions",
        ):
            assert run(f"inspect {arguments} --json").json["usable"]
        assert events == []
        jax.jit(lambda x: x + 1)(1.0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
