"""Every public name has an example in its docstring, which runs as written in an empty folder."""

import doctest

import jax
import pytest

import rsjax as rs

# A result's example repeats its function's shapes. In the order of their modules the two are
# neighbours, so that one worker runs both and compiles their programs once.
NAMES = sorted(rs.__all__, key=lambda name: getattr(rs, name).__module__)


@pytest.mark.parametrize("name", NAMES)
def test_the_examples_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder().find(getattr(rs, name), name, globs={})
    assert any(test.examples for test in found if test.name == name)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    with jax.numpy_rank_promotion("allow"):
        assert sum(runner.run(test).failed for test in found) == 0
