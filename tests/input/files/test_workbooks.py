"""Excel workbooks."""

import datetime
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ivboot._errors import InputError
from ivboot._input.files.read import read_table
from ivboot._input.formula.build import problem_from_formula

FOLDER = Path(__file__).with_name("workbooks")


def rows_of(frame):
    return [list(frame), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return write


@pytest.mark.parametrize(
    "arrange",
    [
        lambda rows: rows,
        lambda rows: [["Wages in 2020"], [], *rows[:4], [], *rows[4:], [], ["Source: a survey"]],
        lambda rows: [[], *([None, *row] for row in rows)],
        lambda rows: [[f" {name} " for name in rows[0]], *rows[1:]],
        lambda rows: [["NA" if cell is None else str(cell) for cell in row] for row in rows],
        lambda rows: [[str(c).replace(".", ",") if isinstance(c, float) else c for c in row] for row in rows],
        lambda rows: [*rows, ["Total", 99, 5000]],
    ],
    ids=["plain", "title", "offset", "padded names", "numbers as text", "decimal commas", "totals"],
)
def test_every_workbook_gives_the_clean_table(clean, workbook, arrange):
    pd.testing.assert_frame_equal(read_table(workbook(data=arrange(rows_of(clean)))), clean, check_exact=True)


def test_the_one_sheet_with_data_is_found_and_named(clean, workbook):
    frame = read_table(workbook(about=[["Made in", 2020], ["y", "log wage"]], data=rows_of(clean), blank=[]))
    pd.testing.assert_frame_equal(frame, clean)
    assert 'sheet "data"' in frame.attrs["ivboot_notes"][0]


def test_several_sheets_with_data_need_a_choice(clean, workbook):
    path = workbook(men=rows_of(clean[:5]), women=rows_of(clean[5:]))
    with pytest.raises(InputError, match='sheet= one of: "men", "women"'):
        read_table(path)
    for sheet in ["women", 2, "2"]:
        pd.testing.assert_frame_equal(read_table(path, sheet=sheet), clean[5:].reset_index(drop=True))
    with pytest.raises(InputError, match="no sheet 3"):
        read_table(path, sheet=3)


@pytest.mark.parametrize("cell", ["#DIV/0!", datetime.datetime(2020, 3, 1), "1,234"])
def test_an_odd_cell_of_a_workbook_is_named_with_its_row(clean, workbook, cell):
    rows = rows_of(clean)
    rows[6][3] = cell
    with pytest.raises(InputError, match=r'Column "z" .*row 7'):
        problem_from_formula("y ~ [x ~ z]", read_table(workbook(data=rows)))


def test_dates_in_a_workbook(workbook):
    days = [datetime.datetime(2020, 3, 1), datetime.datetime(2021, 4, 2)]
    frame = read_table(workbook(data=[["day", "a"], [days[0], 1], [None, 2], [days[1], 3]]))
    np.testing.assert_array_equal(frame.day.dt.year, [2020, np.nan, 2021])


def formatted(workbook, style):
    """The day 1 January 2020, in a format that is given by its code or by its built-in number."""
    path = workbook(data=[["day", "a"], [43831, 1], [43831, 2]])
    book = pytest.importorskip("openpyxl").load_workbook(path)
    for cell in book.active["A"][1:]:
        cell.number_format = str(style)
        if isinstance(style, int):
            cell._style.numFmtId = style
    book.save(path)
    return read_table(path).day.tolist()


@pytest.mark.parametrize(
    "style",
    [
        *(14, 27, 31, 36, 50, 58, 71, 81),
        *('[$-411]ggge"年"', "[$-404]e年", "[$-411]aaaa", "bbbb", "[$-D07041E]ว ดดดด ปปปป;@", "ช:นน"),
        '[=0]"";yyyy-mm-dd',
    ],
)
def test_east_asian_and_thai_dates_are_dates(workbook, style):
    assert formatted(workbook, style) == [pd.Timestamp("2020-01-01")] * 2


@pytest.mark.parametrize(
    "style",
    [
        *(11, 37, 48, 49, 59, 70),
        *("General", "G/標準", "[Red]General", "0.0E+00", "#,##0 บาท", "0.0 g", '0"年"', r"\e\g", "BOOLEAN"),
    ],
)
def test_formats_with_the_letters_of_dates_may_be_numbers(workbook, style):
    assert formatted(workbook, style) == [43831] * 2


def test_east_asian_and_thai_dates_of_an_old_workbook():
    pytest.importorskip("xlrd")
    found = read_table(FOLDER / "date_formats.xls").iloc[0].tolist()
    assert found == [pd.Timestamp("2020-01-01")] * 4 + [43831] * 3


def test_an_old_workbook():
    """The file has a title, then columns of fractions, whole numbers with an error cell, text and dates."""
    pytest.importorskip("xlrd")
    frame = read_table(FOLDER / "old_workbook.xls", missing="#DIV/0!")
    assert frame.y.tolist() == [0.5, 1.25, -2.0]
    np.testing.assert_array_equal(frame.x, [1, np.nan, 3])
    assert frame.region.tolist() == ["Süd", "Nord", "Süd"]
    assert frame.day.dt.day.tolist() == [1, 2, 3]


def test_merged_labels_are_filled_down():
    pytest.importorskip("openpyxl")
    frame = read_table(FOLDER / "merged_cells.xlsx")
    pd.testing.assert_frame_equal(frame, pd.read_csv(FOLDER / "merged_cells.expected.csv"))
    assert 'Merged cells in "g"' in problem_from_formula("y ~ [x ~ z] | g", frame).description.notes[0]


def test_merged_labels_of_an_old_workbook():
    pytest.importorskip("xlrd")
    assert read_table(FOLDER / "merged.xls").g.tolist() == ["a", "a", "b"]


def test_merged_titles_names_and_tall_rows_add_no_data(workbook):
    path = workbook(data=[["Wages"], ["id", "Pay"], [None, "net", "gross"], [1, 0.5, 2], [], [2, 1.5, 3]])
    book = pytest.importorskip("openpyxl").load_workbook(path)
    for cells in ["A1:C1", "A2:A3", "B2:C2", "A4:A5", "B4:B5", "C4:C5"]:
        book.active.merge_cells(cells)
    book.save(path)
    frame = read_table(path)
    assert frame.to_dict("list") == {"id": [1, 2], "net": [0.5, 1.5], "gross": [2, 3]}
    assert "Merged" not in " ".join(frame.attrs["ivboot_notes"])


def test_a_strict_workbook():
    pytest.importorskip("openpyxl")
    expected = pd.read_csv(FOLDER / "merged_cells.expected.csv")[["y", "x", "z", "v"]]
    pd.testing.assert_frame_equal(read_table(FOLDER / "strict_ooxml.xlsx"), expected)


def test_formulas_rich_text_and_extensions_are_read_without_a_warning():
    pytest.importorskip("openpyxl")
    assert {name: column.tolist() for name, column in read_table(FOLDER / "features.xlsx").items()} == {
        "y": [0.5, 1e-7],
        "twice": [1, 2e-7],
        "city": ["Zürich", "A & B_x0041_"],
        "day": [pd.Timestamp("2020-03-01"), pd.Timestamp("2021-04-02")],
        "married": [True, False],
    }


def test_another_office_document_is_told_from_a_workbook(tmp_path):
    pytest.importorskip("openpyxl")
    with zipfile.ZipFile(FOLDER / "features.xlsx") as source, zipfile.ZipFile(tmp_path / "a", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"workbook.xml", b"workbook.bin"))
    with pytest.raises(InputError, match=r"not an \.xlsx workbook"):
        read_table(tmp_path / "a")
