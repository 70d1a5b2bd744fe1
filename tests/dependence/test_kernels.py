"""Newey-West, Driscoll-Kraay and Conley, against literal n-by-n kernels and against pyfixest."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from notes import codes_in, codes_of, warns
from scipy import stats

import ivboot
from ivboot._cli import main
from ivboot.vcov import Conley, DriscollKraay, NeweyWest

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")
MODEL = "y ~ w + [x ~ z1 + z2]"


def panel(seed=0, n_units=12, n_periods=40, share=0.8):
    """Shuffled rows with gaps, at places on both sides of the date line that several rows share."""
    random = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(n_units * n_periods), n_periods)
    data = pd.DataFrame(random.normal(size=(len(unit), 5)), columns=["z1", "z2", "w", "u", "v"])
    place = random.integers(0, 200, len(unit))
    data = data.assign(unit=unit, time=time + 1980, pop=random.uniform(0.5, 2, len(unit)))
    data["lat"] = random.uniform(50, 70, 200)[place]
    data["lon"] = (random.uniform(160, 200, 200)[place] + 180) % 360 - 180
    data = data.eval("x = z1 + z2 / 2 + u").eval("y = x + w + u * z1 + v")
    return data.sample(frac=share, random_state=seed).query("time != 1990").reset_index(drop=True)


def kernel_of(vcov, data):
    if isinstance(vcov, Conley):
        lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)
        across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon[:, None] - lon) / 2) ** 2
        ratio = 2 * 6376 * np.arcsin(np.sqrt(np.sin((lat[:, None] - lat) / 2) ** 2 + across)) / vcov.cutoff
        return (ratio <= 1) * (1 if vcov.kernel == "uniform" else 1 - ratio)
    rank, unit = stats.rankdata(data.time, "dense"), data.unit.to_numpy()
    weights = np.maximum(0, 1 - np.abs(rank[:, None] - rank) / (vcov.lags + 1))
    return weights * (unit[:, None] == unit if isinstance(vcov, NeweyWest) else 1)


KINDS = {
    "newey_west": NeweyWest(3, time="time", unit="unit"),
    "no lags": NeweyWest(0, time="time", unit="unit"),
    "more lags than periods": NeweyWest(70, time="time", unit="unit"),
    "driscoll_kraay": DriscollKraay(2, time="time"),
    "uniform": Conley(150, latitude="lat", longitude="lon"),
    "bartlett": Conley(300, latitude="lat", longitude="lon", kernel="bartlett"),
}


@pytest.mark.parametrize("instruments", ["z1 + z2", "C(judge)"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_figure_equals_that_of_the_literal_kernel(kind, instruments):
    """The dummies merge rows, so their scores take another path."""
    data, vcov = panel(list(KINDS).index(kind)), KINDS[kind]
    data = data.assign(judge=np.digitize(data.z1, [-0.5, 0.5]), w=data.w > 0)
    fit = ivboot.fit(f"y ~ w + [x ~ {instruments}]", data, vcov=vcov, weights="pop")
    kernel, root, n = kernel_of(vcov, data), np.sqrt(data[["pop"]].to_numpy()), len(data)
    controls = root * np.column_stack([np.ones(n), data.w])
    raw = data[["z1", "z2"]] if "z1" in instruments else pd.get_dummies(data.judge).iloc[:, 1:]
    y, x, *z = (root * np.column_stack([data.y, data.x, raw.astype(float)])).T
    periods = data.time.nunique()
    factor = (n if isinstance(vcov, Conley) else (n - 1) * periods / (periods - 1)) / (n - 3)

    def meat(columns, residuals, others=None):
        return (columns.T * residuals) @ kernel @ (columns.T * (residuals if others is None else others)).T

    def rest(values, columns=controls):
        return values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]

    design = np.column_stack([controls[:, 0], x, controls[:, 1]])
    fitted = design - rest(design, np.column_stack([controls, *z]))
    bread = np.linalg.inv(fitted.T @ fitted)
    residuals = y - design @ bread @ fitted.T @ y
    expected = factor * bread @ meat(fitted, residuals) @ bread
    np.testing.assert_allclose(fit.regression().covariance, expected, rtol=1e-8)

    y, x, z = rest(y), rest(x), rest(np.column_stack(z))
    first = factor * (n - 3) / (n - 4) * meat(z, rest(x, z))
    assert fit.first_stage().robust_f == pytest.approx(x @ z @ np.linalg.solve(first, x @ z) / 2)
    weighting = np.linalg.inv(meat(z, residuals))
    moments = (y - x * (x @ z @ weighting @ z.T @ y) / (x @ z @ weighting @ z.T @ x)) @ z
    assert fit.overidentification().hansen_j == pytest.approx(moments @ weighting @ moments)

    error = y - 0.8 * x
    solved = np.linalg.solve(meat(z, error), error @ z)
    assert fit.test(0.8).statistic == pytest.approx(error @ z @ solved)
    strength = x @ z - meat(z, x, error) @ solved
    score = ivboot.fit(f"y ~ w + [x ~ {instruments}]", data, vcov=vcov, weights="pop", method="robust_lm")
    expected = (strength @ solved) ** 2 / (strength @ np.linalg.solve(meat(z, error), strength))
    assert score.test(0.8).statistic == pytest.approx(expected)


@pytest.mark.parametrize("method", ["robust_ar", "robust_lm", "robust_clr"])
@pytest.mark.parametrize("kind", ["newey_west", "driscoll_kraay", "bartlett"])
def test_each_set_inverts_its_test(kind, method):
    fit = ivboot.fit(MODEL, panel(), vcov=KINDS[kind], method=method)
    ends = [end for piece in fit.confidence_set().intervals for end in piece if abs(end - 1) < 1]
    assert [fit.test(end).pvalue for end in ends] == pytest.approx([0.05, 0.05], abs=1e-5)
    assert pickle.loads(pickle.dumps(fit)).confidence_set() == fit.confidence_set()


@pytest.mark.filterwarnings("ignore")  # pyfixest uses what pandas has deprecated
@pytest.mark.parametrize(("theirs", "ours"), [("NW", "newey_west"), ("DK", "driscoll_kraay")])
def test_the_errors_equal_pyfixests(theirs, ours):
    pyfixest = pytest.importorskip("pyfixest")
    data = panel(share=1).query("time > 1990")  # pyfixest takes no account of the gaps within a unit
    keywords = {"lag": KINDS[ours].lags, "time_id": "time", "panel_id": "unit"}
    expected = pyfixest.feols("y ~ w | unit | x ~ z1 + z2", data)
    expected.vcov(theirs, vcov_kwargs=keywords)  # given to feols, it fails in the first stage
    found = ivboot.fit(f"{MODEL} | unit", data, vcov=KINDS[ours]).regression().tidy().set_index("term")
    np.testing.assert_allclose(found.std_error, expected.se()[found.index], rtol=1e-6)
    np.testing.assert_allclose(found.pvalue, expected.pvalue()[found.index], rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "error", "pvalue"),
    [
        ("newey_west", 0.1065790152, 7.401271365e-11),
        ("driscoll_kraay", 0.1041460428, 4.041114361e-11),
        ("uniform", 0.1080860884, 5.981357399e-17),
    ],
)
def test_gaps_and_the_date_line_count_as_in_fixest(kind, error, pvalue):
    """From fixest 0.14.2: feols(y ~ w | unit | x ~ z1 + z2, weights = ~pop) on `panel()`, with the vcov
    NW(3) ~ unit + time, DK(2) ~ time, and vcov_conley("lat", "lon", 150, distance = "spherical").
    """
    found = ivboot.fit(f"{MODEL} | unit", panel(), vcov=KINDS[kind], weights="pop").regression().tidy()
    assert (found.std_error[0], found.pvalue[0]) == pytest.approx((error, pvalue), rel=1e-8, abs=0)


def spellings(time):
    quarters = pd.PeriodIndex.from_ordinals(time - 1980, freq="Q")
    labels = [f"wave {2020 - one}" for one in range(1980, 2020)]
    return [
        quarters,
        quarters.to_timestamp(),
        quarters.to_timestamp().tz_localize("Asia/Tokyo"),
        quarters.to_timestamp().date,
        quarters.astype(str),
        [f"{1990 + one // 12}m{one % 12 + 1}" for one in time - 1980],
        pd.Categorical.from_codes(time - 1980, labels, ordered=True),
        pd.Categorical(time),
        time.to_numpy() / 4,
    ]


def test_any_spelling_of_the_times_in_any_order_gives_the_same_set():
    data = panel()
    expected = ivboot.fit(MODEL, data.sort_values(["unit", "time"]), vcov=KINDS["newey_west"])
    assert codes_in(expected)["uneven_steps"].fields["count"] == 1
    assert "1989 to 1991" in words(expected)
    for time in spellings(data.time):
        found = ivboot.fit(MODEL, data.assign(time=time), vcov=KINDS["newey_west"])
        assert found.test(1).statistic == pytest.approx(expected.test(1).statistic)


def words(result):
    return " ".join(str(result).split())


@pytest.mark.parametrize(
    ("kind", "column", "text"),
    [
        ("newey_west", "unit", "NeweyWest(3, time=time, unit='unit')"),
        ("driscoll_kraay", "time", "DriscollKraay(lags=2, time=time)"),
        ("bartlett", "lon", "Conley(300, latitude=lat, longitude=lon, kernel=bartlett)"),
    ],
)
def test_every_entrance_drops_the_rows_without_a_time_or_place(kind, column, text, tmp_path, capsys):
    data, vcov = panel(), KINDS[kind]
    expected = ivboot.fit(MODEL, data[5:], vcov=vcov)
    data.loc[:4, column] = np.nan
    data.to_csv(tmp_path / "data.csv", index=False)
    vectors = {name: data[value] for name, value in vars(vcov).items() if value in data}
    fits = [
        ivboot.fit(MODEL, data, vcov=vcov),
        ivboot.fit(MODEL, pl.scan_csv(tmp_path / "data.csv"), vcov=vcov),
        ivboot.fit_many(MODEL, data, ["v", "y"], vcov=vcov)["y"],
        ivboot.compare(MODEL, data, vcov=vcov).fits["robust_ar"],
        ivboot.fit_arrays(
            data.y, data.x, data[["z1", "z2"]], data.w, vcov=type(vcov)(**vars(vcov) | vectors)
        ),
    ]
    for fit in fits:
        assert fit.test(1).statistic == pytest.approx(expected.test(1).statistic)
        assert "dropped 5 rows" in words(fit)
    assert main(["fit", str(tmp_path / "data.csv"), MODEL, "--vcov", text, "--json", "--value", "1"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["test"]["statistic"] == pytest.approx(expected.test(1).statistic)
    assert document["vcov_description"] == expected.regression().vcov


def test_what_cannot_take_the_dependence_says_so():
    data, vcov = panel(), KINDS["driscoll_kraay"]
    fit = ivboot.fit(MODEL, data, vcov=vcov)
    assert codes_of(fit)["method_chosen"].fields == {
        "method": "robust_ar",
        "dependence": "serial correlation",
    }
    assert "No UJIVE or Debiased JIVE is given" in words(fit.summary(full=True))
    with pytest.raises(ivboot.NotApplicableError, match="bootstrap_ar cannot honour serial correlation"):
        ivboot.fit(MODEL, data, vcov=vcov, method="bootstrap_ar")
    table = words(ivboot.export([fit, ivboot.fit(MODEL, data, cluster="time", draws=99)], panels=["tsls"]))
    assert "| Standard errors | Driscoll-Kraay, 2 lags | Clustered |" in table
    assert "| Periods | 39 | |" in table


def test_an_instrument_that_lies_in_one_period_gets_no_f():
    data = panel()
    data["z1"] *= data.time == 2000
    fit = ivboot.fit("y ~ [x ~ z1] | time", data, vcov=KINDS["driscoll_kraay"])
    assert fit.first_stage().effective_f is None
    assert "almost wholly within single periods" in words(fit)


def test_a_negative_variance_is_reported():
    """Neighbours on a line have scores of opposite signs."""
    random, place = np.random.default_rng(1), np.arange(400)
    z, v = random.choice([-1.0, 1.0], 400), random.normal(size=400)
    data = pd.DataFrame({"z": z, "x": z + v / 9, "y": z * (-1.0) ** place, "lat": 0.0, "lon": place / 10})
    fit = ivboot.fit("y ~ [x ~ z]", data, vcov=Conley(15, latitude="lat", longitude="lon"))
    assert np.isnan(fit.regression().tidy().std_error[1])
    assert "not positive definite" in words(fit)
    assert "not positive definite" in words(ivboot.export([fit], panels=["tsls"]))


@pytest.mark.parametrize(
    ("vcov", "code"),
    [
        (DriscollKraay(9, "time"), "few_periods"),
        (NeweyWest(1, "unit", "time"), "short_panel"),
        (Conley(1500, latitude="lat", longitude="lon"), "wide_cutoff"),
        (Conley(0.01, latitude="lat", longitude="lon"), "no_neighbours"),
    ],
)
def test_too_little_independent_variation_gets_a_warning(vcov, code):
    with warns(code):
        ivboot.fit(MODEL, panel(), vcov=vcov, method="robust_lm")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: NeweyWest(-1, "time"), "lags is -1"),
        (lambda: DriscollKraay(1.5, "time"), "lags is 1.5"),
        (lambda: NeweyWest(1, "tim"), 'time option uses "tim".*Did you mean'),
        (lambda: NeweyWest(1, "time"), r'"time" repeats \d+, in row.*unit='),
        (lambda: NeweyWest(1, "time", "half"), r'"time" repeats \d+ within one "half"'),
        (lambda: DriscollKraay(1, "month"), 'order of the times in "month"'),
        (lambda: DriscollKraay(1, "one"), "single period"),
        (lambda: Conley(0, latitude="lat", longitude="lon"), "cutoff is 0"),
        (lambda: Conley(9, latitude="lat", longitude="lon", kernel="bartlet"), "kernel"),
        (lambda: Conley(9, latitude="lon", longitude="lat"), "seem swapped"),
        (lambda: Conley(9, latitude="east", longitude="lat"), '"east" is .* The two seem swapped'),
        (lambda: Conley(9, latitude="lat", longitude="time"), 'longitude "time" is .*decimal degrees'),
        (lambda: Conley(9, latitude="month", longitude="lon"), '"month" are not numbers'),
        (lambda: Conley(30_000, latitude="lat", longitude="lon"), "joins every row"),
        (lambda: NeweyWest, "must be"),
    ],
)
def test_bad_input_names_the_cause(make, message):
    data = panel()
    data = data.assign(
        half=data.unit % 2, month=np.where(data.u > 0, "Jan 01", "Feb 01"), one=1, east=data.lon
    )
    with pytest.raises(ivboot.InputError, match=message):
        ivboot.fit(MODEL, data, vcov=make())


@pytest.mark.parametrize("text", ["NeweyWest", "NeweyWest(3", "NeweyWest(3, when=t)", "Conley(1 + 1)"])
def test_the_command_line_refuses_what_it_cannot_read(text, tmp_path, capsys):
    panel().to_csv(tmp_path / "data.csv")
    assert main(["fit", str(tmp_path / "data.csv"), MODEL, "--vcov", text]) == 2
    assert "Cannot read --vcov" in capsys.readouterr().err


def test_pairs_that_would_not_fit_in_memory_are_refused_before_they_are_listed(monkeypatch):
    random = np.random.default_rng(1)
    z, x, y, lat, lon = random.normal(size=(5, 100_000))
    monkeypatch.setenv("IVBOOT_MEMORY_LIMIT_GB", "2")
    with pytest.raises(MemoryError, match="pairs of places within 500 km"):
        ivboot.fit_arrays(y, x + z, z, vcov=Conley(500, latitude=lat, longitude=lon))
