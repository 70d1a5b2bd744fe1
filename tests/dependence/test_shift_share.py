"""Shift-share errors and Rotemberg weights, against their formulas and the regression of the sectors."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from notes import codes_in, codes_of, warns
from scipy import sparse

import ivboot
from ivboot._cli import main
from ivboot.shift_share import plot_rotemberg, rotemberg_weights
from ivboot.vcov import ShiftShare

pytestmark = pytest.mark.filterwarnings("ignore::ivboot.IVBootWarning")
MODEL = "y ~ w + total + exposed + [x ~ z]"


def study(n_rows=300, n_sectors=40, seed=0):
    """The shares do not sum to one. Sectors of the kind "b" have larger shifts."""
    random = np.random.default_rng(seed)
    shares = random.dirichlet(np.full(n_sectors + 1, 0.2), n_rows)[:, 1:]
    names, is_b = [f"s{j}" for j in range(n_sectors)], np.arange(n_sectors) % 3 == 0
    sectors = pd.DataFrame({"shift": random.normal(size=n_sectors) + is_b}, index=names)
    sectors = sectors.assign(kind=np.where(is_b, "b", "a"), group=np.arange(n_sectors) // 2)
    w, u, v = random.normal(size=(3, n_rows))
    z = shares @ sectors["shift"]
    data = pd.DataFrame(
        {"w": w, "z": z, "x": 5 * z + u, "y": 5 * z + w + u + v, "pop": random.uniform(1, 4, n_rows)}
    )
    data = data.assign(total=shares.sum(axis=1), exposed=shares @ is_b)
    return pd.concat([data, pd.DataFrame(shares, columns=names)], axis=1), sectors


def regress(values, columns, weights):
    root = np.sqrt(np.asarray(weights))[:, None]
    return np.linalg.lstsq(np.asarray(columns) * root, np.asarray(values) * root, rcond=None)[0]


def partialled(data):
    controls = data[["w", "total", "exposed"]].assign(one=1.0).to_numpy()
    values = data[["y", "x", "z"]].to_numpy()
    return (values - controls @ regress(values, controls, data["pop"])).T


def error_of(fit, kind="tsls"):
    return fit.regression(kind).tidy().std_error[1]


@pytest.mark.parametrize("n_rows", [300, 9000])
@pytest.mark.parametrize("is_clustered", [False, True])
def test_the_shares_alone_give_the_formulas_of_akm(is_clustered, n_rows):
    """9,000 rows are decomposed in several blocks."""
    data, sectors = study(n_rows)
    vcov = ShiftShare("s*", clusters=sectors.group if is_clustered else None)
    fit = ivboot.fit(MODEL, data, weights="pop", vcov=vcov)
    (y, x, z), weights, shares = partialled(data), data["pop"].to_numpy(), data[sectors.index].to_numpy()
    shifts = regress(z[:, None], shares, weights)[:, 0]

    def spread(residuals):
        scores = shifts * ((weights * residuals) @ shares)
        return np.linalg.norm(np.bincount(sectors.group, scores) if is_clustered else scores)

    zy, zx, zz = (weights * z) @ np.column_stack([y, x, z])
    assert error_of(fit) == pytest.approx(spread(y - x * zy / zx) / zx)
    assert error_of(fit, "first_stage") == pytest.approx(spread(x - z * zx / zz) / zz)
    assert error_of(fit, "reduced_form") == pytest.approx(spread(y - z * zy / zz) / zz)
    assert fit.first_stage().effective_f == pytest.approx((zx / spread(x - z * zx / zz)) ** 2)
    for method in ("robust_ar", "robust_lm", "robust_clr"):
        found = ivboot.fit(MODEL, data, weights="pop", vcov=vcov, method=method).test(0.7).statistic
        assert found == pytest.approx(((zy - 0.7 * zx) / spread(y - 0.7 * x)) ** 2)


@pytest.mark.parametrize("n_sectors", [40, 700])
def test_given_shifts_give_the_regression_of_the_sectors(n_sectors):
    data, sectors = study(n_sectors=n_sectors)
    vcov = ShiftShare("s*", shifts=sectors["shift"], shift_controls=sectors.kind)
    fit = ivboot.fit(MODEL, data, weights="pop", vcov=vcov)
    exposure = data[sectors.index].mul(data["pop"], axis=0)
    y, x, _ = partialled(data) @ (exposure / exposure.sum()).to_numpy()
    means = sectors.assign(y=y, x=x, size=exposure.sum())
    expected = ivboot.fit("y ~ kind + [x ~ shift]", means, weights="size", method="robust_ar")
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(fit.estimates(["tsls"])[columns], expected.estimates(["tsls"])[columns])
    np.testing.assert_allclose(fit.confidence_set().intervals, expected.confidence_set().intervals)


def test_every_form_of_the_shares_follows_the_dropped_rows(tmp_path, capsys):
    data, sectors = study()
    expected = error_of(ivboot.fit(MODEL, data[7:], vcov=ShiftShare("s*", sectors.group.to_numpy())))
    data.loc[:6, ["y", "s3"]] = np.nan
    table, groups = data[sectors.index], sectors.group.to_numpy()
    data.to_csv(tmp_path / "data.csv", index=False)
    for frame, vcov in [
        (data, ShiftShare(list(sectors.index), sectors.group[::-1])),
        (data, ShiftShare(table, sectors.group.to_dict())),
        (data, ShiftShare(table.to_numpy(), list(groups))),
        (data, ShiftShare(sparse.coo_matrix(table), groups)),
        (pl.scan_csv(tmp_path / "data.csv"), ShiftShare("s*", pl.Series(groups))),
    ]:
        assert error_of(ivboot.fit(MODEL, frame, vcov=vcov)) == pytest.approx(expected)
    sectors[::-1].reset_index()[["group", "index"]].to_csv(tmp_path / "sectors.csv", index=False)
    vcov = f"ShiftShare('s*', clusters={f'{tmp_path}/sectors.csv:group'!r})"
    assert (
        main(["fit", str(tmp_path / "data.csv"), MODEL, "--vcov", vcov, "--json", "--regressions", "tsls"])
        == 0
    )
    document = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert document["vcov_counts"] == {"sectors": 40, "clusters_of_sectors": 20}
    assert f"{expected:.8f}"[:-1] in json.dumps(document["regressions"])


def test_frequencies_equal_weights_and_idle_or_collinear_shares_are_named():
    data, sectors = study()
    data = data.assign(pop=data["pop"].round(), s_none=0.0, s_both=data.s1 + data.s2)
    expected = error_of(ivboot.fit(MODEL, data, weights="pop", vcov=ShiftShare(sectors.index)))
    names = ["s_none", "s1", "s2", "s_both", "s0", *sectors.index[3:]]
    fit = ivboot.fit(MODEL, data, frequency="pop", vcov=ShiftShare(names))
    assert error_of(fit) == pytest.approx(expected)
    assert codes_of(fit)["idle_shares"].fields["columns"] == ["s_none"]
    assert codes_of(fit)["collinear_shares"].fields["columns"] == ["s_both"]


def test_what_has_no_shifts_has_no_shift_share_error():
    data, _ = study()
    fit = ivboot.fit(MODEL, data, vcov=ShiftShare("s*"))
    assert fit.regression().tidy().std_error.notna().tolist() == [False, True, False, False, False]
    assert error_of(fit, "ols") == fit.regression("ols", vcov="robust").tidy().std_error[1]
    assert fit.endogeneity().pvalue is None
    assert "ols_errors" in codes_in(ivboot.export([fit], panels=["ols", "tsls"]))
    with warns("few_sectors"):
        ivboot.fit(MODEL, data, vcov=ShiftShare("s*", np.arange(40) % 9))


DATA, SECTORS = study()


@pytest.mark.parametrize(
    ("formula", "arguments", "message"),
    [
        (MODEL, {"shares": "s1*"}, "No weighted sum of the shares makes the instrument z"),
        (MODEL, {"shifts": SECTORS["shift"].to_numpy()[::-1]}, "shifts do not make the instrument z"),
        (MODEL, {"shifts": SECTORS["shift"][1:]}, "shifts has no entry for the s0"),
        (MODEL, {"shifts": SECTORS.kind}, 'The shift of the share "s0" is b'),
        (MODEL, {"shifts": "z"}, "for each share, and not for each row"),
        (MODEL, {"clusters": [1, 2]}, "clusters has 2 entries, and there are 40 shares"),
        (MODEL, {"clusters": [None] + [1] * 39}, 'missing for the share "s0"'),
        (MODEL, {"clusters": [1] * 40}, "single sector or cluster"),
        (MODEL, {"shift_controls": SECTORS.kind}, "shift_controls needs shifts"),
        ("y ~ [x ~ z]", {"shifts": SECTORS["shift"]}, "control for the sum of the shares, and"),
        (
            "y ~ total + [x ~ z]",
            {"shifts": SECTORS["shift"], "shift_controls": SECTORS.kind},
            "control kind_a",
        ),
        ("y ~ [x ~ z + w]", {}, "one regressor and one instrument"),
        (MODEL, {"shares": "*"}, "another role"),
        (MODEL, {"shares": "q*"}, "not a column"),
        (MODEL, {"shares": ["s*", "s1"]}, "s1 more than once"),
        (MODEL, {"shares": np.ones((5, 5))}, "shares has 5 rows"),
        (MODEL, {"shares": np.ones((300, 400))}, "400 shares and only 300 rows.*shifts="),
        (MODEL, {"shares": np.full((300, 4), np.nan)}, '"share 1" is missing or infinite in row 1'),
        (MODEL, {"shares": DATA[SECTORS.index][::-1]}, "index of shares differs"),
        (MODEL, {"shares": np.ones(300)}, "neither names nor a matrix"),
    ],
)
def test_bad_input_names_the_cause(formula, arguments, message):
    with pytest.raises(ivboot.InputError, match=message):
        ivboot.fit(formula, DATA, vcov=ShiftShare(**{"shares": "s*"} | arguments))


def test_rotemberg_weights_decompose_2sls_into_the_fits_of_single_shares():
    data = DATA.assign(state=np.arange(300) // 6, s_total=DATA.total, y=DATA.y.mask(DATA.index < 4))
    options = {"weights": "pop", "cluster": "state"}
    shifts = SECTORS["shift"].to_dict() | {"s_total": 3.0}
    table = rotemberg_weights(MODEL, data, shares="s[0-9_]*", shifts=shifts, **options)
    whole = ivboot.fit(MODEL, data, draws=19, **options).regression().tidy().estimate[1]
    assert (table.weight.sum(), (table.weight * table.estimate).sum()) == pytest.approx((1, whole))
    assert table.weight.is_monotonic_decreasing
    assert table.index[table.estimate.isna()].tolist() == ["s_total"]
    _, x, z = partialled(data[4:])
    for name in table.index[[0, 5, -1]]:
        own = ivboot.fit(MODEL.replace("~ z", f"~ {name}"), data, draws=19, **options)
        weighted = data["pop"][4:] * x
        expected = [
            shifts[name] * (weighted @ data[name][4:]) / (weighted @ z),
            shifts[name],
            np.average(data[name][4:], weights=data["pop"][4:]),
            *own.regression().tidy().loc[1, ["estimate", "std_error"]],
            own.first_stage().effective_f,
        ]
        assert table.loc[name].tolist() == pytest.approx(expected)
    assert str((table.weight < 0).sum()) in codes_in(ivboot.export(table.head(3)))["negative_weights"].split()
    assert "shares_spanned" in codes_in(table.attrs["notes"][-1])
    ax = plot_rotemberg(table, min_f=1, ax=Figure().subplots())
    assert sum(len(part.get_offsets()) for part in ax.collections) == (table.first_stage_f >= 1).sum()
    with pytest.raises(ivboot.InputError, match="do not make the instrument"):
        rotemberg_weights(MODEL, DATA, shares="s*", shifts=np.arange(40))
