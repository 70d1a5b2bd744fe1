"""Times as people write them give the result of the numbered periods."""

import numpy as np
import pandas as pd
import pytest
from notes import codes_of

import ivboot

COUNT = 96
DAYS, MONTHS = (pd.date_range("2019-01-01", periods=COUNT, freq=step) for step in ("D", "MS"))
AUTUMN = pd.date_range("2021-10-30 12:00", periods=COUNT, freq="15min", tz="Europe/Berlin")
QUARTERS = pd.period_range("2001Q1", periods=COUNT, freq="Q")
SPELLINGS = {
    "ISO days": DAYS.astype(str),
    "UTC": AUTUMN.tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%SZ"),
    "the clocks go back": AUTUMN.astype(str),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "with dots": DAYS.strftime("%d.%m.%Y"),
    "month first": [f"{day.month}/{day.day}/{day.year}" for day in DAYS],
    "Stata's days": DAYS.strftime("%d%b%Y").str.lower(),
    "named months": MONTHS.strftime("%b %Y"),
    "Stata's months": [f"{month.year}m{month.month}" for month in MONTHS],
    "quarters": QUARTERS.astype(str),
    "yyyyq": QUARTERS.year * 10 + QUARTERS.quarter,
    "yyyymm": MONTHS.year * 100 + MONTHS.month,
    "yyyymmdd": DAYS.strftime("%Y%m%d").astype(int),
}


def fit(times, rows=slice(None)):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(COUNT, 3)), columns=["z", "u", "v"])
    data = data.eval("x = z + u").eval("y = u + v").assign(time=list(times)).iloc[rows]
    vcov = ivboot.vcov.NeweyWest(3, "time")
    return ivboot.fit("y ~ [x ~ z]", data.sample(frac=1, random_state=0), vcov=vcov, method="robust_ar")


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_order_is_right_and_only_a_true_gap_gets_a_note(name):
    whole = fit(SPELLINGS[name])
    assert whole.pvalue() == pytest.approx(fit(range(COUNT)).pvalue(), rel=1e-9)
    assert "uneven_steps" not in codes_of(whole)
    assert codes_of(fit(SPELLINGS[name], np.r_[:40, 45:COUNT]))["uneven_steps"].fields["count"] == 1


def test_seasons_that_span_two_years():
    seasons = [f"{year}/{(year + 1) % 100:02}" for year in range(1890, 1890 + COUNT)]
    assert fit(seasons).pvalue() == pytest.approx(fit(range(COUNT)).pvalue(), rel=1e-9)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (MONTHS.strftime("%d/%m/%Y"), "could have the day or the month first"),
        ([*AUTUMN[:50].astype(str), *DAYS[50:].astype(str)], "a time zone in only some rows"),
        ([f"week {week}" for week in range(COUNT)], "is not clear"),
    ],
)
def test_times_without_one_reading(times, message):
    with pytest.raises(ivboot.InputError, match=f'"time".*{message}'):
        fit(times)
