import re
import runpy
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "scripts" / "paper.py"


def test_the_script_reproduces_the_papers_tables_and_draws_its_figures(tmp_path, capsys):
    status = runpy.run_path(str(SCRIPT))["main"](["--quick", "--out", str(tmp_path)])
    report = capsys.readouterr().out
    assert status == 0
    assert float(re.search(r"printed ODE prices: (\S+)\. ", report)[1]) <= 1e-4
    assert float(re.search(r"printed NM prices: (\S+) %", report)[1]) <= 0.2
    assert report.count("Table 4") == 2
    for name in ("figure_1.png", "figure_2.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
