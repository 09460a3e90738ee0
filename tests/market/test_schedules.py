import datetime

import numpy as np
import pytest
import QuantLib as ql

import jaxprice as jp

NYSE = ql.UnitedStates(ql.UnitedStates.NYSE)
TODAY, EXPIRY = ql.Date(2, 3, 2026), ql.Date(31, 12, 2027)


@pytest.mark.parametrize(("calendar", "theirs"), [("XNYS", NYSE), ("nyse", NYSE), (None, ql.WeekendsOnly())])
def test_schedules_are_quantlibs(calendar, theirs):
    def days(every):
        return list(np.round(365 * jp.schedule("2026-03-02", "2027-12-31", every, calendar=calendar), 9))

    assert days("daily") == [day - TODAY for day in theirs.businessDayList(TODAY + 1, EXPIRY)]
    for every, period in ("weekly", "1W"), ("monthly", "1M"), ("quarterly", "3M"):
        rule = ql.Preceding, ql.Preceding, ql.DateGeneration.Backward, False
        assert days(every) == [day - TODAY for day in ql.Schedule(TODAY, EXPIRY, ql.Period(period), theirs, *rule)][1:]


def test_with_a_time_of_day_each_fixing_is_at_its_close():
    hours = 24 * 365 * jp.schedule("2026-11-25 15:00 UTC", "2026-11-30", "daily", calendar="XNYS")
    assert list(hours) == pytest.approx([6, 51, 126])  # Thanksgiving is shut, and the day after ends at 13:00.
    assert list(24 * 365 * jp.schedule("2026-03-02 10:00", "2026-03-03 09:30", "daily")) == pytest.approx([6, 23.5])


def test_an_expiry_in_years_or_on_a_holiday():
    assert list(jp.schedule(datetime.date(2026, 3, 2), 0.5, "quarterly") * 365) == pytest.approx([91, 182.5])
    assert list(jp.schedule("2026-06-01", "2026-06-19", "weekly", calendar="XNYS") * 365) == pytest.approx([4, 11, 17])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("2026-03-02", "2027-03-02", "hourly"), {}, "every must be one of"),
        (("2026-03-02", "2025-03-02", "daily"), {}, "expiry must be from 2026-03-02"),
        (("2/3/2026", "2027-03-02", "daily"), {}, "date must be a date such as"),
        (("2026-03-02 10:00 Mars/Olympus", "2027-03-02", "daily"), {}, "date must be a date such as"),
        (("2026-03-02", "2027-03-02", "daily"), {"calendar": "Wall Street"}, "such as XNYS"),
        (("2026-03-02", "2066-03-02", "daily"), {"calendar": "XBOM"}, "holidays of XBOM are not known"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jp.schedule(*arguments, **options)


def test_a_curve_from_quoted_volatilities_gives_them_back():
    model, market = jp.BlackScholes(jp.vol_curve([0.2, 1.0], [0.4, 0.25])), jp.Market(100.0)
    options = jp.European(100.0, np.array([0.2, 1.0]))
    np.testing.assert_allclose(jp.implied_vol(jp.price(options, model, market), options, market), [0.4, 0.25])
    with pytest.raises(ValueError, match="calendar arbitrage"):
        jp.vol_curve([0.2, 1.0], [0.4, 0.1])
