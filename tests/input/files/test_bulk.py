"""Reading with pandas gives what reading cell by cell gives: values, types, notes and errors."""

import decimal
import random

import numpy as np
import pandas as pd
import pytest

from ivboot._errors import InputError
from ivboot._input.files.read import read_table
from ivboot._input.files.text import bulk, delimited

NUMBERS = [
    lambda r: f"{r.gauss(0, 1):.2f}",
    lambda r: repr(r.gauss(0, 1) * 10.0 ** r.randint(-30, 30)),
    lambda r: repr(r.random()),
    lambda r: f"{r.uniform(1, 999):.3f}",
    lambda r: f"{r.uniform(1, 9):.1f}",
    lambda r: f"{r.uniform(-5, 5):.3E}",
    lambda r: str(r.randint(-99, 99)),
    lambda r: str(r.randint(0, 1)),
    lambda r: f"{r.randint(0, 9)}.0",
    lambda r: str(r.randint(0, 30)).zfill(r.choice([1, 3])),
    lambda r: str(r.randint(0, 30)).zfill(3),
    lambda r: str(2 ** r.choice([53, 62]) + r.randint(0, 5)),
    lambda r: f"{2**62 + r.randint(0, 5)}.0",
    lambda r: f"{r.randint(1, 99_999):,}",
]
TEXTS = [
    lambda r: r.choice(["Bern", "Zürich", "a, b; c", 'say "hi"', "NA", "None", " padded ", "Total pay"]),
    lambda r: r.choice(["TRUE", "false"]),
    lambda r: r.choice(["1,2", "3"]),
    lambda r: r.choice(["1.2", "3"]),
    lambda r: f"2020-01-{r.randint(1, 28):02} 0{r.randint(0, 9)}:00",
    lambda r: "",
]
ODD_CELLS = [
    *[
        "NA",
        "na",
        ".",
        ".a",
        "NaN",
        "NAN",
        "-nan",
        "null",
        "#N/A",
        "-",
        "-99",
        "-99.0",
        "inf",
        "-Inf",
        "+infinity",
        "INF",
        "1e400",
        "1e-400",
        "1e",
        "1e+",
        "e5",
        "1d5",
    ],
    *[
        "0x1F",
        "1_0",
        "+5",
        "+.5",
        "5.",
        "-0",
        "007",
        "00.5",
        "1.234",
        "1,234",
        "1.234,5",
        "1,5",
        "0.12345",
        "True",
        "false",
        "Total",
        "\u22121",
        "\uff11",
        "--1",
        "1.2.3",
    ],
    *[str(number) for number in (2**53 + 1, 2**63, -(2**63), 2**64, 10**30, 10**400)],
    *[
        "",
        " ",
        " 7",
        "7 ",
        "\t7",
        "7\t",
        "7\x0b",
        "\u00a07",
        "1 000",
        "1 e5",
        "1e 5",
        "- 1",
        "NA ",
        "two\nlines",
        "#",
    ],
]
OPTIONS = [
    {"decimal": "."},
    {"decimal": ","},
    {"missing": -99},
    {"missing": ["-", "1,234"]},
    {"missing": ["1.234", "inf"]},
    {"missing": ["0", "Bern", "1,5"]},
    {"not_missing": ["NA", "NaN"]},
    {"not_missing": ""},
]


def random_file(seed):
    r = random.Random(seed)
    delimiter, n_rows = r.choice(",,,;;\t| "), r.randint(45, 260)
    marks = str.maketrans(".,", ",.") if r.random() < 0.3 else {}
    columns = []
    for _ in range(r.randint(2, 6)):
        is_text = r.random() < 0.2
        make, marker = r.choice(TEXTS if is_text else NUMBERS), r.choice([None, None, "", "NA", ".", "n/a"])
        column = [make(r).translate({} if is_text else marks) for _ in range(n_rows)]
        for row in r.sample(range(n_rows), 0 if marker is None else r.choice([1, 9, n_rows - 2])):
            column[row] = marker
        for row in r.sample(range(n_rows), r.choice([0, 0, 1, 1, 2])):
            column[row] = r.choice(ODD_CELLS)
        columns.append(column)
    rows = [[f"v{place}" if r.random() < 0.97 else "" for place in range(len(columns))]]
    rows += map(list, zip(*columns, strict=True))
    if r.random() < 0.1:
        rows[1:] = [[str(number), *row] for number, row in enumerate(rows[1:], start=1)]
    elif r.random() < 0.1:
        rows[1:] = [[*row, ""] for row in rows[1:]]
    if r.random() < 0.15:
        rows.append([r.choice(["Total", "Mean"]), *["3.5"] * (len(rows[1]) - 1)])
    share_quoted, gap = r.choice([0, 0, 0.2, 1]), r.choice(["", "", "", " "])

    def written(cell):
        must_quote = set(cell) & {delimiter, '"', "\n"} or (delimiter == " " and not cell.strip())
        return '"' + cell.replace('"', '""') + '"' if must_quote or r.random() < share_quoted else cell

    lines = [(delimiter + gap).join(map(written, row)) for row in rows]
    for chance, line in [
        (0.2, ""),
        (0.1, "  "),
        (0.1, delimiter * (len(columns) - 1)),
        (0.05, '""' + delimiter + "\u00a0"),
        (0.03, "1"),
        (0.03, lines[1] + delimiter + "1"),
        (0.03, lines[1] + '"'),
        (0.03, lines[1] + "\r" + lines[2]),
    ]:
        if r.random() < chance:
            lines.insert(r.randint(1, len(lines)), line)
    if r.random() < 0.05:  # a short line and a long one, with the right number of cells between them
        row = r.choice([r.randint(2, len(lines) - 2), len(lines) - 2])
        lines[row], _, moved = lines[row].rpartition(delimiter)
        lines[row + 1] += delimiter + moved
    lines = ["Wages", ""] * (r.random() < 0.1) + lines + ["Source:survey"] * (r.random() < 0.1)
    end = r.choice(["\n", "\r\n"])
    return end.join(lines) + end * r.randint(0, 2), r.choice(OPTIONS) if r.random() < 0.35 else {}


@pytest.fixture
def both_ways(monkeypatch):
    """Read a file cell by cell and in bulk, and say whether the bulk reader took it."""
    monkeypatch.setattr(bulk, "_PIECE", 1500)
    in_bulk, taken = delimited.read_in_bulk, []

    def watched(*arguments):
        taken.append(in_bulk(*arguments))
        return taken[-1]

    monkeypatch.setattr(delimited, "read_in_bulk", watched)

    def outcome(path, least_bytes, options):
        monkeypatch.setattr(delimited, "_LEAST_BYTES_IN_BULK", least_bytes)
        try:
            return read_table(path, **options)
        except InputError as error:
            return str(error)

    def read(path, **options):
        taken.clear()
        careful, quick = outcome(path, np.inf, options), outcome(path, 0, options)
        if isinstance(careful, str) or isinstance(quick, str):
            assert str(quick) == str(careful)
        else:
            pd.testing.assert_frame_equal(quick, careful, check_exact=True)
            assert quick.attrs == careful.attrs
        return quick, any(frame is not None for frame in taken)

    return read


@pytest.mark.parametrize("first_seed", range(0, 400, 50))
def test_random_files(both_ways, save, first_seed):
    n_taken = 0
    for content, options in map(random_file, range(first_seed, first_seed + 50)):
        n_taken += both_ways(save(content), **options)[1]
    assert n_taken >= 15


@pytest.mark.parametrize("cell", ODD_CELLS, ids=lambda cell: ascii(cell[:22]))
def test_a_late_odd_cell_in_each_kind_of_column(both_ways, save, cell):
    for mark in ".,":
        lines = [f"{k};{k if k % 9 else ''};-{k}{mark}25;{k}{mark}125" for k in range(1, 160)]
        lines[100] = ";".join([f'"{cell}"'] * 3 + ["1"])
        both_ways(save("\n".join(["a;b;c;d", *lines])))


def test_a_wide_table_keeps_the_type_of_each_column(both_ways, save):
    rng = np.random.default_rng(4)
    cells = rng.integers(-2, 3, (60, 200)).astype(str).astype(object)
    cells[:, 1] = rng.normal(size=60).round(2).astype(str)
    cells[50, 2], cells[51, 3], cells[52, 0], cells[59, -1] = "1.0", "1e1", "", ""
    lines = [[f"z{place}" for place in range(200)], *cells.tolist()]
    frame, is_taken = both_ways(save("\n".join(map(",".join, lines))))
    assert is_taken
    assert list(frame.select_dtypes(float)) == ["z0", "z1", "z2", "z3", lines[0][-1]]


def test_floats_are_correctly_rounded(both_ways, save):
    """Also those just beside the middle of two neighbours, which need all of their digits."""
    rng = np.random.default_rng(1)
    values = (rng.normal(size=700) * 10.0 ** rng.integers(-300, 300, 700)).tolist()
    with decimal.localcontext(prec=800):
        middles = [(decimal.Decimal(v) + decimal.Decimal(np.nextafter(v, 0))) / 2 for v in values]
    for cells in [
        [repr(value) for value in values],
        [f"{middle:.40e}" for middle in middles],
        *([f"{value:.{digits}f}" for value in rng.normal(size=700)] for digits in (2, 9, 14, 15, 17)),
    ]:
        frame, is_taken = both_ways(save("a,b\n" + "".join(f"{cell},1\n" for cell in cells)))
        assert is_taken
        assert frame.a.tolist() == [float(cell) for cell in cells]


@pytest.mark.parametrize(
    "arrange",
    [
        lambda d: d.to_csv(),
        lambda d: d.to_csv(sep=";", decimal=",", lineterminator="\r\n", na_rep="NA"),
        lambda d: d.to_csv(sep=" ", na_rep="NA", index_label=False, quoting=2),
        lambda d: "Wages\n\n" + d.to_csv(sep="\t").replace("\n", "\n\n") + "Source: a survey",
        lambda d: d.to_csv() + "Total,1.5,99.5,5000,2.5,,\n",
    ],
    ids=["pandas", "German", "spaces", "title and gaps", "totals"],
)
def test_usual_files_are_read_in_bulk(both_ways, save, clean, arrange):
    table = pd.concat([clean] * 20, ignore_index=True)
    frame, is_taken = both_ways(save(arrange(table)))
    assert is_taken
    pd.testing.assert_frame_equal(frame[list(clean)], table, check_exact=True)
