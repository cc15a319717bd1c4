"""The manual's examples are run, and the results that they show must be the real ones.

What is shown must match the result to the digits shown, with `...` for whatever is left out.
Spaces, commas and line breaks do not count. A page shows a result in three ways:

    print(fit.regime, fit.rmse_bp)  # 0 1.27
    # Comments beside a `print`, and directly below it, are its whole output.

    prices = rs.price(model, bonds)  # (3, 2): a leading tuple is the value's shape
    prices[0]  # [0.96 ...]: a leading number or list is the value. Words may follow a colon.

    $ rsjax price model.toml bonds.csv
    Lines below a command appear in its output, in this order.

A figure that the prose quotes should stand in such a block too, or have a test of its own.
Each page runs in a scratch folder that holds a copy of examples/.
"""

import ast
import contextlib
import io
import re
import runpy
import shlex
import shutil
import tokenize
from decimal import Decimal
from pathlib import Path

import jax
import pytest
from click.testing import CliRunner

import rsjax as rs
from rsjax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))

NUMBER = re.compile(r"-?\d+(?:,\d{3}(?!\d))*(?:\.(?!\.)\d*)?(?:e[-+]?\d+)?")  # -1,234.5e-3
TOKEN = re.compile(rf"\.\.\.|{NUMBER.pattern}|\w+|[^\s,]")


def same_token(shown, actual):
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(actual)):
        return shown == actual
    shown, actual = (Decimal(number.replace(",", "")) for number in (shown, actual))
    return abs(actual - shown) <= Decimal("0.5").scaleb(shown.as_tuple().exponent)


def matches(shown, actual):
    """Tell whether a text is the one shown, to the digits shown and with `...` for any part."""
    tokens = TOKEN.findall(actual)
    ends = {0}  # Each count of tokens that what is shown so far can stand for.
    for wanted in TOKEN.findall(shown):
        if wanted == "..." and ends:
            ends = set(range(min(ends), len(tokens) + 1))
        else:
            ends = {i + 1 for i in ends if i < len(tokens) and same_token(wanted, tokens[i])}
    return len(tokens) in ends


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def commands(page):
    """Return the arguments of each of a page's commands, and the lines shown below it."""
    found = []
    for block in blocks(page, "console"):
        for entry in re.split(r"^\$ ", block.replace("\\\n", " "), flags=re.M)[1:]:
            line, *shown = entry.splitlines()
            program, *arguments = shlex.split(line, comments=True)
            if program == "rsjax":
                found.append((arguments, shown))
    return found


def run_statement(statement, namespace):
    """Run a statement, and return the value that it computes or assigns, if there is one."""
    if isinstance(statement, ast.Expr):
        return eval(compile(ast.Expression(statement.value), "<manual>", "eval"), namespace)
    exec(compile(ast.Module([statement], []), "<manual>", "exec"), namespace)
    if isinstance(statement, ast.Assign):
        return eval(ast.unparse(statement.targets[0]), namespace)
    return None


def run_block(block, namespace):
    """Run a block of Python, and yield each result that a comment shows, with the real one."""
    tokens = tokenize.generate_tokens(io.StringIO(block).readline)
    comments = {t.start[0]: t.string[1:].strip() for t in tokens if t.type == tokenize.COMMENT}
    comment_lines = {n for n, line in enumerate(block.splitlines(), 1) if line.startswith("#")}
    for statement in ast.parse(block).body:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            value = run_statement(statement, namespace)
        line = statement.end_lineno
        shown = comments.get(line, "")
        if printed.getvalue():
            while (line := line + 1) in comment_lines:
                shown += "\n" + comments[line]
            if shown:
                yield shown, printed.getvalue()
        elif shown.startswith("("):
            yield shown.partition(": ")[0], str(getattr(value, "shape", value))
        elif re.match(r"\[|-?\d", shown):
            yield shown.partition(": ")[0], str(value)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RSJAX_CACHE_DIR", "")
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    ("shown", "actual", "expected"),
    [
        ("[0.65 ...]", "[0.648372 0.5]", True),
        ("[0.64 ...]", "[0.648372 0.5]", False),
        ("[0.65]", "[0.648372 0.5]", False),
        ("4.9e-4", "0.000487", True),
        ("4.9e-4", "0.000497", False),
        ("Total -1,235 ... bp", "Total  -1,234.6 of\n2 bp", True),
        ("Total 1,235", "Total -1,235", False),
        ("(3, 2)", "(3, 2, 2)", False),
        ("calm ...", "crisis 1", False),
    ],
)
def test_a_result_must_match_to_the_digits_shown(shown, actual, expected):
    assert matches(shown, actual) == expected


def test_each_kind_of_comment_is_checked():
    block = "print(1)  # one\n# two\n\n# Words\nx = 2, 3  # (4, 5): words\nx[0]  # 6\nx  # Words\n"
    assert list(run_block(block, {})) == [("one\ntwo", "1\n"), ("(4, 5)", "(2, 3)"), ("6", "2")]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_a_pages_python_gives_what_it_shows(page):
    namespace = {}
    results = [pair for block in blocks(page, "python") for pair in run_block(block, namespace)]
    assert "rs" in namespace
    assert [(shown, actual) for shown, actual in results if not matches(shown, actual)] == []


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_a_pages_commands_give_what_it_shows(page):
    for arguments, shown in commands(page):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, (arguments, result.stderr)
        for count in range(1, len(shown) + 1):
            lines = " ... ".join(["", *shown[:count], ""])
            assert matches(lines, result.output), f"{shown[count - 1]}\nis not in\n{result.output}"


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_an_example_runs_and_prints_numbers(example, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [example.name])
    runpy.run_path(f"examples/{example.name}", run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#\s]+)[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in rs.__all__ if not re.search(rf"`{name}\b", text)] == []
