import csv
import json
import os
import signal
import socket
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.linalg import expm
from support import PAPER

from rsjax.scenarios import stream

ROWS, YEARS = 200, np.array([1, 2, 3, 5, 7, 10, 20, 30])
PRICE = "price model.toml bonds.csv --scenarios many.csv --out prices.csv"
# Kills the process, with no chance to clear up, once it has saved two parts.
KILL = """
import os, signal
from rsjax.scenarios.parts import Parts
save, saved = Parts.save, []
def save_twice(parts, part):
    if len(saved) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
    saved.append(save(parts, part))
Parts.save = save_twice
"""


@pytest.fixture
def columns(desk):
    rng = np.random.default_rng(0)
    columns = {
        "scenario": [f"{row:04d}" for row in range(ROWS)],
        "hazard_crisis": rng.uniform(0, 0.3, ROWS).tolist(),
        "generator_0_2": rng.uniform(0, 1, ROWS).tolist(),
        "rate_shift (bp)": rng.uniform(-100, 100, ROWS).tolist(),
        "regime": rng.integers(0, 3, ROWS).tolist(),
    }
    with Path("many.csv").open("w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    return columns


@pytest.fixture
def expected(columns):
    prices = []
    for _, hazard, switch, shift, regime in zip(*columns.values(), strict=True):
        generator = PAPER["generator"].copy()
        generator[0] = [-generator[0, 1] - switch, generator[0, 1], switch]
        discount = 0.03 + shift / 1e4 + np.append(PAPER["hazard"][:2], hazard) * PAPER["loss"]
        year = expm(generator - np.diag(discount))
        prices.append([np.linalg.matrix_power(year, years)[regime].sum() for years in YEARS])
    return 100 * np.array(prices)


def read_back(path="prices.csv"):
    if path.endswith("parquet"):
        return pq.read_table(path).to_pylist()
    with Path(path).open(newline="") as file:
        if path.endswith("json"):
            return json.load(file)
        return list(csv.DictReader(file, delimiter="\t" if path.endswith("tsv") else ","))


def assert_whole(expected, path="prices.csv"):
    rows = read_back(path)
    assert [(int(r["row"]), r["scenario"]) for r in rows] == [
        (n + 1, f"{n:04d}") for n in range(ROWS)
    ]
    prices = [[float(row[f"{years}Y"] or "nan") for years in YEARS] for row in rows]
    np.testing.assert_allclose(prices, expected, rtol=0, atol=1e-8)
    assert not list(Path().glob("*.parts")) + list(Path().glob(".rsjax*"))


@pytest.fixture
def stopped(run, columns, monkeypatch):
    """A run that was interrupted after three blocks of sixteen rows."""
    compute = stream.Job.compute

    def three_blocks(job, block):
        if block.rows.start > 48:
            raise KeyboardInterrupt
        return compute(job, block)

    Path("prices.csv").write_text("earlier")
    with monkeypatch.context() as patch:
        patch.setattr(stream.Job, "compute", three_blocks)
        run(PRICE, status=130)
    assert Path("prices.csv").read_text() == "earlier"


@pytest.mark.parametrize("suffix", ["csv", "tsv", "json", "parquet"])
def test_each_scenario_is_priced_as_scipy_prices_it(run, expected, suffix):
    report = run(f"{PRICE.removesuffix('csv')}{suffix} --json").json
    assert_whole(expected, f"prices.{suffix}")
    for key, statistic in {
        "mean": np.mean,
        "deviation": np.std,
        "min": np.min,
        "max": np.max,
    }.items():
        assert report[key]["30Y"] == pytest.approx(statistic(expected[:, -1]))
    assert report["mean"]["value"] == pytest.approx(1e4 * expected.sum(axis=1).mean())


def test_parquet_scenarios_give_the_same_prices(run, columns, expected):
    pq.write_table(pa.table(columns), "many.parquet", row_group_size=37)
    run(PRICE.replace("many.csv", "many.parquet"))
    assert_whole(expected)


def test_json_holds_every_scenario_when_no_file_does(run, expected):
    report = run("price model.toml bonds.csv --scenarios many.csv --json").json
    np.testing.assert_allclose(
        [row["5Y"] for row in report["scenarios"]], expected[:, 3], atol=1e-8
    )


def test_bad_rows_are_named_and_spoil_no_others(run, expected):
    lines = Path("many.csv").read_text().splitlines()
    bad = {7: "0006,-0.1,0.2,0,0", 17: "0016,0.1,high,0,0", 200: "0199,0.1,0.2"}
    for row, line in bad.items():
        lines[row], expected[row - 1] = line, np.nan
    Path("many.csv").write_text("\n".join([*lines[:10], "", *lines[10:]]))
    errors = run(PRICE, status=1).stderr
    assert "row 7 (line 8): hazard_crisis is -0.1, which is negative" in errors
    assert 'row 17 (line 19): generator_0_2 is "high"' in errors
    assert "row 200 (line 202): it has 3 cells" in errors
    assert_whole(expected)
    assert [int(row["row"]) for row in read_back() if row["error"]] == list(bad)


def test_identifiers_do_not_become_formulas_or_extra_cells(run):
    Path("many.csv").write_text('id,hazard\n"=SUM(1,2)",0.01\n"a ""b""",0.02\n')
    run(PRICE)
    assert [row["scenario"] for row in read_back()] == ["'=SUM(1,2)", 'a "b"']


def test_a_stopped_run_resumes(run, stopped, expected):
    assert run(f"{PRICE} --json").json["resumed"] == 48
    assert_whole(expected)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("many.csv", "0000,", "zero,"), ("model.toml", "0.03", "0.04"), ("bonds.csv", "30Y", "29Y")],
)
def test_a_run_never_resumes_onto_changed_inputs(run, stopped, name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))
    result = run(f"{PRICE} --json")
    assert result.json["resumed"] == 0
    assert "had other inputs" in result.stderr
    assert not Path("prices.csv.parts").exists()


def test_a_damaged_part_is_refused_and_then_replaced(run, stopped, expected):
    part = min(Path("prices.csv.parts").iterdir())
    part.write_bytes(part.read_bytes()[:500])
    assert "damaged" in run(PRICE, status=2).stderr
    assert Path("prices.csv").read_text() == "earlier"
    run(PRICE)
    assert_whole(expected)


def test_a_file_that_changes_under_the_run_is_refused(run, columns, monkeypatch):
    compute = stream.Job.compute

    def append_a_row(job, block):
        with Path("many.csv").open("a") as file:
            file.write("late,0.1,0.1,0,0\n")
        return compute(job, block)

    monkeypatch.setattr(stream.Job, "compute", append_a_row)
    assert "changed while it was being read" in run(PRICE, status=2).stderr
    assert not Path("prices.csv").exists()


@pytest.fixture
def loopback(monkeypatch, tmp_path_factory):
    """The flags of a job on this host alone, and a cache that its processes share."""
    monkeypatch.setenv("RSJAX_CACHE_DIR", str(tmp_path_factory.getbasetemp()))
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.delenv("TF_CPP_MIN_LOG_LEVEL", raising=False)  # JAX set it in this process.
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"--coordinator 127.0.0.1:{server.getsockname()[1]} --processes 2"


@pytest.mark.thorough
def test_a_killed_worker_is_a_clear_failure_and_two_processes_resume(start, loopback, expected):
    job = f"{PRICE} {loopback} --timeout 15 --json --process-id"
    first, second = start(f"{job} 0"), start(f"{job} 1", KILL)
    output, errors = first.communicate(timeout=300)
    assert (first.returncode, second.wait(60), output) == (1, -signal.SIGKILL, "")
    assert "Process 1 was lost: 64 of 200 scenarios are not priced" in errors
    assert not Path("prices.csv").exists()

    first, second = start(f"{job} 0"), start(f"{job} 1")
    output, errors = first.communicate(timeout=300)
    assert (first.returncode, second.wait(60), errors) == (0, 0, "")
    assert json.loads(output)["resumed"] >= 136
    assert_whole(expected)


def test_a_worker_that_never_comes_is_a_clear_failure(start, loopback, columns):
    alone = start(f"{PRICE} {loopback} --timeout 2 --process-id 0")
    assert "did not all reach 127.0.0.1" in alone.communicate(timeout=300)[1]
    assert alone.returncode == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:7654 --processes 2 --process-id 2", "count 0 to 1"),
        ("--processes 2", "no effect without --coordinator"),
    ],
)
def test_a_job_that_cannot_form_is_refused(run, columns, flags, message):
    assert message in run(f"{PRICE} {flags}", status=2).stderr
