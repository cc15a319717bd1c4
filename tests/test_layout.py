"""Imports point one way, and only the outer layers touch files."""

import ast
import graphlib
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import rsjax

PACKAGE = Path(rsjax.__file__).parent
LAYERS = [
    {"__init__", "errors"},
    {"checks", "display", "extras", "padding", "precision", "pytree", "sharding", "text"},
    {"kernels"},
    {"model"},
    {"claims"},
    {"methods"},
    {"batch"},
    {"pricing"},
    {"chain"},
    {"plots"},
    {"risk"},
    {"market"},
    {"book"},
    {"cycle", "counterparty"},
    {"calibration"},
    {"io"},
    {"workflows"},
    {"scenarios"},
    {"cli"},
    {"__main__"},
]
ROOMS = {
    "calibration": ["optimize", "parameters", "quotes", "single_date", "market", "panel", "cycle"],
    "io": ["tables", "columns", "instruments"],
    "methods": ["chain", "equity", "monte_carlo", "sweep", "pools"],
}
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
        if name[0] == "rsjax" and HEIGHT[[*name, "scenarios"][1]] > HEIGHT[place]
    ]
    assert upward == []


def test_no_modules_import_one_another_in_a_circle():
    def module(name):
        """The file that holds an imported module, or the name imported from one."""
        file = PACKAGE.parent.joinpath(*name).with_suffix(".py")
        return file if file.exists() else PACKAGE.parent.joinpath(*name[:-1]).with_suffix(".py")

    graph = graphlib.TopologicalSorter()
    for path, _, name in imports():
        if name[0] == "rsjax":
            graph.add(path, module(name))
    order = list(graph.static_order())  # It raises CycleError, and names the circle.
    assert order.index(PACKAGE / "display.py") < order.index(PACKAGE / "plots" / "fits.py")


def test_no_module_of_the_package_is_imported_by_a_string():
    """Such an import would be hidden from the tests above."""
    call = re.compile(r"(import_module|__import__|require)\(\s*f?[\"']rsjax")
    sources = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    assert [path for path, source in sources.items() if call.search(source)] == []


@pytest.mark.parametrize(
    ("libraries", "lowest"),
    [
        ({"QuantLib"}, "market"),
        ({"csv", "pathlib", "pyarrow", "tomllib"}, "io"),
        ({"click"}, "cli"),
    ],
)
def test_files_and_flags_stay_in_the_outer_layers(libraries, lowest):
    users = {place for _, place, name in imports() if name[0] in libraries}
    assert min(users, key=HEIGHT.get) == lowest


@pytest.mark.parametrize("layer", ROOMS)
def test_imports_point_down_inside_a_layer_too(layer):
    rooms = ROOMS[layer]
    upward = [
        (path.name, name)
        for path, place, name in imports()
        if place == layer and path.parent.name in rooms and name[:2] == ["rsjax", layer]
        if name[2] in rooms[rooms.index(path.parent.name) + 1 :]
    ]
    assert upward == []


def test_a_folder_can_be_taken_in_at_a_glance():
    counts = Counter(path.parent for path in PACKAGE.rglob("[a-z]*.py"))
    assert max(counts.values()) <= 15


def test_only_public_jax_is_used():
    private = {"_src", "internal", "interpreters"}
    assert [name for _, _, name in imports() if private & set(name)] == []


def test_importing_everything_changes_no_jax_setting():
    program = (
        "import jax; before = dict(jax.config.values); from rsjax import *; "
        "assert before.items() <= jax.config.values.items()"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
