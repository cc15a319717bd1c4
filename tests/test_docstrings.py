"""Every public name has an example in its docstring, which runs as written in an empty folder."""

import doctest

import jax
import pytest

import rsjax as rs


@pytest.mark.parametrize("name", rs.__all__)
def test_the_examples_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder().find(getattr(rs, name), name, globs={})
    assert any(test.examples for test in found if test.name == name)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    with jax.numpy_rank_promotion("allow"):
        assert sum(runner.run(test).failed for test in found) == 0
