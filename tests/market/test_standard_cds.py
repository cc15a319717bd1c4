import datetime
import random

import numpy as np
import pytest
import QuantLib as ql

from rsjax.market.standard_cds import quoted_upfront, standard_swap_maturity, swap_schedule


def isda(trade, years, spread, coupon, recovery, rate):
    """Return the upfront and the accrued premium, by QuantLib's version of the ISDA model."""
    today = ql.Date.from_date(trade)
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        curve = ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))
        end = ql.cdsMaturity(today, ql.Period(years, ql.Years), ql.DateGeneration.CDS2015)
        rule = (ql.Following, ql.Unadjusted, ql.DateGeneration.CDS2015, False)
        dates = ql.Schedule(today, end, ql.Period("3M"), ql.WeekendsOnly(), *rule)
        cash = ql.WeekendsOnly().advance(today, 3, ql.Days)
        terms = (dates, ql.Following, ql.Actual360(), True, True, today, cash, None)

        def swap(running):
            last = (ql.Actual360(True), True, today)
            return ql.CreditDefaultSwap(ql.Protection.Buyer, 1.0, 0.0, running, *terms, *last)

        model = (ql.Actual365Fixed(), recovery, 1e-12, ql.CreditDefaultSwap.ISDA)
        hazard = ql.makeQuoteHandle(swap(spread).impliedHazardRate(0.0, curve, *model))
        defaults = ql.FlatHazardRate(today, hazard, ql.Actual365Fixed())
        handle = ql.DefaultProbabilityTermStructureHandle(defaults)
        traded = swap(coupon)
        traded.setPricingEngine(ql.IsdaCdsEngine(handle, recovery, curve))
        return traded.fairUpfront(), traded.accrualRebate().amount()


def test_quoted_spreads_and_accrued_premiums_are_those_of_quantlibs_isda_engine():
    rng = random.Random(0)
    for _ in range(200):
        trade = datetime.date(2026, 1, 5) + datetime.timedelta(
            7 * rng.randrange(99) + rng.randrange(5)
        )
        years, rate = rng.choice([1, 3, 5, 10]), rng.uniform(-0.01, 0.06)
        quote = (rng.uniform(0.002, 0.15), rng.choice([0.01, 0.05]), rng.choice([0.2, 0.4]))
        schedule = swap_schedule(standard_swap_maturity(years, trade), trade, 4)
        upfront, accrued = isda(trade, years, *quote, rate)
        found = quoted_upfront(schedule, *quote, lambda t, rate=rate: np.exp(-rate * t), trade)
        assert found == pytest.approx(upfront, abs=5e-6), (trade, years, quote)
        assert quote[1] * schedule.accrued == pytest.approx(accrued, abs=1e-14), trade
