import itertools

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from support import random_generator

from rsjax.kernels.propagators import path_sums as paths


def truncated_step(switches, discount, length, terms):
    """Count the switches in the state, and let the paths with too many fall off the end."""
    staying = -np.diag(switches.sum(axis=1) + discount)
    counting = np.kron(np.eye(terms), staying) + np.kron(np.eye(terms, k=1), switches)
    first_rows = expm(length * counting)[: len(discount)]
    return first_rows.reshape(len(discount), terms, -1).sum(axis=1)


@pytest.mark.parametrize(("regimes", "terms"), [(2, 2), (2, 7), (3, 4), (4, 5), (7, 3)])
def test_every_path_is_listed_once_under_its_ends(regimes, terms):
    listed = paths.enumerate_paths(regimes, terms)
    found = []
    for place in map(tuple, np.argwhere(listed.jumps > 0)):
        path, jumps, group = listed.regimes[place], listed.jumps[place], listed.group[place]
        assert path[0] == place[0]
        assert set(path[jumps:]) == {place[1]}
        assert listed.groups[group].tolist() == [*sorted(path[:jumps]), *path[jumps:]]
        assert listed.group_jumps[group] == jumps
        found.append(tuple(path[: jumps + 1]))
    walks = (itertools.product(range(regimes), repeat=m + 1) for m in range(1, terms))
    expected = [walk for walk in itertools.chain(*walks) if np.diff(walk).all()]
    assert sorted(found) == sorted(expected)
    assert paths.path_count(regimes, terms) == len(expected) + regimes


@pytest.mark.parametrize(("regimes", "terms"), [(1, 3), (3, 1), (2, 12), (5, 4)])
def test_repeated_steps_are_powers_of_the_truncated_series(regimes, terms, monkeypatch):
    monkeypatch.setattr(paths, "BLOCK_SIZE", 8000)  # Several blocks, the last one padded.
    rng = np.random.default_rng(regimes)
    switches = random_generator(rng, regimes, 4.0, (31,)) * (1 - np.eye(regimes))[None]
    discount, length = rng.uniform(-0.1, 3, (31, regimes)), np.linspace(0, 2, 31)

    @jax.jit
    def power(switches, discount, length):
        return paths.repeat(paths.series_step(switches, discount, length, terms), 11).matrix

    found = power(switches.transpose(1, 2, 0), discount.T, length).transpose(2, 0, 1)
    steps = [truncated_step(*row, terms) for row in zip(switches, discount, length, strict=True)]
    expected = np.linalg.matrix_power(steps, 11)
    size = expected.max(axis=(1, 2), keepdims=True)
    np.testing.assert_allclose(found / size, expected / size, atol=1e-12)
