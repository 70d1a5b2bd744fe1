"""Printing never fails where the output has a code page, as redirected output has on Windows."""

import contextlib
import html
import io
import pickle

import pytest

import ivboot

NAMES = {"x": "β教育", "z1": "仪器", "w": "år", "y": "工资", "g": "县"}
MODEL = "工资 ~ år + 常数 + [β教育 ~ 仪器]"


@pytest.fixture(scope="module")
def frame(data):
    return data.rename(columns=NAMES).assign(常数=1.0)


@pytest.fixture(scope="module")
def fit(frame):
    return ivboot.fit(MODEL, frame, cluster="县", draws=199, seed=1)


@contextlib.contextmanager
def output_in(encoding):
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding, newline="\n")) as stream:
        yield stream


def printed(result, encoding="cp1252"):
    with output_in(encoding) as stream:
        print(result, end="", flush=True)
    return stream.buffer.getvalue().decode(encoding)


RESULTS = {
    "Comparison": lambda _, frame: ivboot.compare(MODEL, frame, methods=["robust_ar"]),
    "ConfidenceSet": lambda fit, _: fit.confidence_set(),
    "Diagnostics": lambda fit, _: fit.diagnostics,
    "Endogeneity": lambda fit, _: fit.endogeneity(),
    "FirstStage": lambda fit, _: fit.first_stage(),
    "Fit": lambda fit, _: fit,
    "Overidentification": lambda fit, _: fit.overidentification(),
    "Regression": lambda fit, _: fit.regression("first_stage"),
    "Sensitivity": lambda fit, _: fit.sensitivity(-0.1, 0.1),
    "SizeCheck": lambda fit, _: fit.check_size(replications=2),
    "Summary": lambda fit, _: fit.summary(full=True),
    "TestResult": lambda fit, _: fit.test(0),
}


def test_every_public_result_is_tried():
    classes = {name for name in ivboot.__all__ if isinstance(getattr(ivboot, name), type)}
    assert set(RESULTS) == {name for name in classes if not issubclass(getattr(ivboot, name), Exception)}


@pytest.mark.parametrize("encoding", ["cp1252", "cp932", "ascii"])
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_prints_with_escapes_for_the_letters_that_the_output_lacks(fit, frame, name, encoding):
    result = RESULTS[name](fit, frame)
    assert type(result).__name__ == name
    escaped = printed(result, "utf-8").encode(encoding, "backslashreplace").decode(encoding)
    assert printed(result, encoding).split() == escaped.split()


def test_escapes_keep_the_columns_in_line(fit):
    text = printed(fit.regression("tsls"))
    rows = [
        line for line in text.splitlines() if line.startswith(("Intercept ", "år  ", r"\u03b2\u6559\u80b2 "))
    ]
    assert len(rows) == 3
    assert len({row.index(".") for row in rows}) == 1


@pytest.mark.filterwarnings("ignore:pdflatex has no letters")
@pytest.mark.parametrize("format", ["markdown", "latex", "csv"])
def test_an_exported_table_stays_exact_and_prints(fit, tmp_path, format):
    options = {"format": format, "panels": ["first_stage", "tsls"], "statistics": ["r_squared"]}
    exact = ivboot.export(fit, **options)
    with output_in("cp1252"):
        text = ivboot.export(fit, tmp_path / "table", **options)
    assert text == exact == (tmp_path / "table").read_text("utf-8-sig") == pickle.loads(pickle.dumps(text))
    assert printed(text, "utf-8") == exact
    if format == "markdown":
        assert html.unescape(printed(text)) == html.unescape(exact)
    else:
        assert printed(text) == exact.encode("cp1252", "backslashreplace").decode("cp1252")


@pytest.mark.parametrize("method", ["tidy", "estimates"])
def test_a_data_frame_prints_through_export(fit, method):
    assert "β教育" in html.unescape(printed(ivboot.export(getattr(fit, method)())))


@pytest.mark.parametrize("format", ["markdown", "latex", "csv"])
def test_the_symbols_of_an_unbounded_set_fit_any_file(fit_of, format):
    fit = fit_of("y", "noise")
    assert not fit.confidence_set().is_bounded
    assert ivboot.export(fit, format=format).isascii()
    assert str(fit).isascii()


@pytest.mark.parametrize("stream", [None, io.StringIO()], ids=["no output", "no encoding"])
def test_names_are_kept_where_the_output_has_no_encoding(fit, stream):
    with contextlib.redirect_stdout(stream):
        assert "β教育" in str(fit)
