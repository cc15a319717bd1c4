"""Imports point one way, and only the outer layers touch files."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import rsjax

PACKAGE = Path(rsjax.__file__).parent
LAYERS = [
    {"__init__", "errors"},
    {"checks", "precision", "pytree"},
    {"kernels"},
    {"model"},
    {"claims"},
    {"methods"},
    {"pricing"},
    {"batch", "chain"},
    {"risk"},
    {"calibration"},
    {"market"},
    {"plots"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports():
    for path in sorted(PACKAGE.rglob("*.py")):
        place = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, place, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                for alias in node.names:
                    yield path, place, [*node.module.split("."), alias.name]


def test_imports_point_down():
    """The package itself counts as the highest layer that it exports."""
    upward = [
        (path.name, name)
        for path, place, name in imports()
        if name[0] == "rsjax" and HEIGHT[[*name, "market"][1]] > HEIGHT[place]
    ]
    assert upward == []


@pytest.mark.parametrize(
    ("libraries", "lowest"),
    [({"QuantLib", "csv", "pathlib", "pyarrow", "tomllib"}, "market"), ({"click"}, "cli")],
)
def test_files_and_flags_stay_in_the_outer_layers(libraries, lowest):
    users = {place for _, place, name in imports() if name[0] in libraries}
    assert min(users, key=HEIGHT.get) == lowest


def test_only_public_jax_is_used():
    private = {"_src", "internal", "interpreters"}
    assert [name for _, _, name in imports() if private & set(name)] == []


def test_importing_everything_changes_no_jax_setting():
    program = (
        "import jax; before = dict(jax.config.values); from rsjax import *; "
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
