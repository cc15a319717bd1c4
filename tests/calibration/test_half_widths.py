import pytest
from numpy.testing import assert_allclose

import rsjax as rs


@pytest.mark.filterwarnings("ignore::rsjax.InputWarning", "ignore::rsjax.AccuracyWarning")
@pytest.mark.parametrize("loss", [0.15, 0.9])
@pytest.mark.parametrize(("half_width", "misfit"), [(24, True), (26, False)])
def test_a_spreads_bid_and_ask_have_their_width_at_any_loss(loss, half_width, misfit):
    # With no interest, one hazard has a flat par spread, and misses each of these by 25 bp.
    table = {"tenor": ["6Y", "9Y"]}
    table["bid spread"] = [775 - half_width, 825 - half_width]
    table["ask spread"] = [775 + half_width, 825 + half_width]
    quotes = rs.read_quotes(table)
    widths = rs.BidAsk(quotes.by_batch(quotes.bid), quotes.by_batch(quotes.ask))
    start = rs.Model([[0.0]], rate=0.0, hazard=0.1, loss=loss)
    prices = quotes.by_batch(quotes.prices)
    fit = rs.calibrate(start, quotes.claims, prices, free=("hazard",), weights=widths)
    assert_allclose(fit.errors_bp[0], [25, -25], atol=1e-3)
    assert fit.misfits[0].tolist() == [misfit] * 2
