"""Changed copies of pytrees."""

import gc
import weakref

import numpy as np
import pytest

import rsjax as rs
from rsjax.model.coefficients import with_array


def test_a_changed_model_is_immutable_and_is_freed():
    """A file of scenarios makes one for each block, so a leak grows with the file."""
    model = rs.Model([[-0.4, 0.4], [0.2, -0.2]], hazard=[0.01, 0.08])
    changed = with_array(model, "hazard", 2 * model.hazard)
    np.testing.assert_allclose([model.hazard, changed.hazard], [[0.01, 0.08], [0.02, 0.16]])
    with pytest.raises(AttributeError):
        changed.hazard = model.hazard
    reference = weakref.ref(changed)
    del changed
    gc.collect()
    assert reference() is None
