import numpy as np
import pytest
from scipy.integrate import quad

import rsjax as rs

TIMES = np.array([0.5, 2.0, 3.5])
PRINCIPAL = np.array([0.5, 0.2, 0.3])
AMOUNTS = PRINCIPAL + np.array([0.03, 0.045, 0.027])


def test_recovery_of_face_is_on_what_is_outstanding():
    model = rs.Model([[0.0]], rate=0.02, hazard=0.15, loss=0.45)

    def recovered(time):
        return 0.15 * 0.55 * PRINCIPAL[time < TIMES].sum() * np.exp(-0.17 * time)

    expected = AMOUNTS @ np.exp(-0.17 * TIMES) + quad(recovered, 0, 3.5, points=TIMES[:2])[0]
    bond = rs.CouponBond(TIMES, AMOUNTS, "face", principal=PRINCIPAL)
    assert rs.price(model, bond)[0] == pytest.approx(expected, abs=1e-11)


def test_a_bond_that_seems_to_amortise_is_asked_for_its_principal():
    with pytest.warns(rs.InputWarning, match="give principal"):
        rs.CouponBond(TIMES, AMOUNTS, "face")
    with pytest.raises(rs.InputError, match=r"principal.* is negative"):
        rs.CouponBond(TIMES, AMOUNTS, "face", principal=-PRINCIPAL)
