"""Workbooks as people keep them, and those that are too large or broken."""

import zipfile
from datetime import date, datetime

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

from sparkrate import InputError
from sparkrate.sources import workbook_parts
from sparkrate.sources.opening import open_source
from sparkrate.spec.sources import Input
from tests.portfolio.test_files import DATA, assert_reads_as_data
from tests.support import read, spec_for


def rows_of(data):
    return [list(data.columns), *map(list, data.itertuples(index=False))]


def save(path, sheets, *, corner=(0, 0), hidden=(), **options):
    with xlsxwriter.Workbook(path, {"default_date_format": "d/m/yy", **options}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(corner[0] + number, corner[1], row)
            if name in hidden:
                sheet.hide()
    return path


def opened(path):
    return open_source(Input(source=str(path)), "policies")


def test_the_table_is_found_among_titles_notes_and_hidden_sheets(tmp_path):
    table = rows_of(DATA)
    sheets = {
        "Notes": [["Made by", "Pricing"], ["Date", date(2024, 6, 1)]],
        "Book": [["Motor book"], [], *table[:100], [], *table[100:]],
        "Old": table[:5],
    }
    assert_reads_as_data(save(tmp_path / "book.xlsx", sheets, corner=(2, 9), hidden=["Old"]))


def test_a_choice_of_sheets_is_left_to_the_spec(tmp_path):
    path = save(tmp_path / "book.xlsx", {"2023": rows_of(DATA[:9]), "Year 2024": rows_of(DATA)})
    with pytest.raises(InputError, match=r'"2023", "Year 2024"\. Name one under policies\.sheet'):
        read(spec_for(path))
    with pytest.raises(InputError, match='Did you mean "Year 2024"'):
        read(spec_for(path, policies={"sheet": "Yaer 2024"}))
    assert_reads_as_data(path, sheet="year 2024")


def test_a_folder_with_numbers_typed_as_text(tmp_path):
    typed = DATA[100:].assign(claim_amount=lambda d: d.claim_amount.map("{:.2f}".format))
    typed["claim_amount"] = typed.claim_amount.str.replace(".", ",")
    save(tmp_path / "a.xlsx", {"a": rows_of(DATA[:100])})
    save(tmp_path / "b.XLSX", {"b": rows_of(typed.iloc[:, ::-1])})
    (tmp_path / "~$a.xlsx").write_bytes(b"locked")
    assert_reads_as_data(tmp_path)


def test_a_workbook_behind_a_uri(spark, tmp_path):
    assert_reads_as_data(save(tmp_path / "book.xlsx", {"a": rows_of(DATA)}).as_uri())


@pytest.mark.parametrize("date_1904", [False, True])
def test_dates_as_cells_text_and_day_numbers(tmp_path, date_1904):
    ends = [date(2024, 1, 31), datetime(2024, 1, 31, 17), "31/01/2024", 45322] * 75
    dated = DATA.assign(start=date(2024, 1, 1), end=pd.Series(ends, dtype=object))
    path = save(tmp_path / "book.xlsx", {"a": rows_of(dated)}, date_1904=date_1904)
    spec = spec_for(path, policies={"exposure": {"start": "start", "end": "end"}})
    assert read(spec).reconciliation.used.exposure == pytest.approx(300 * 31 / 365.25)


def test_errors_and_formulas_without_a_value_are_not_taken_for_empty_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Motor book"], [], *rows_of(DATA)]:
        book.active.append(row)
    book.active["I17"], book.active["F20"] = "#DIV/0!", "=1/2"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError) as error:
        read(spec_for(tmp_path / "book.xlsx"))
    assert '"#DIV/0!" in row 17' in str(error.value)
    assert '"#NOT CALCULATED" in row 20' in str(error.value)


SUMS = ["", "", "", "", "", DATA.exposure.sum(), "", DATA.claim_count.sum()]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([], "is empty"),
        ([*rows_of(DATA), SUMS], "ends with a row of totals"),
        ([*rows_of(DATA[:9]), ["Total", "", 5], *rows_of(DATA)[10:]], "totals, in row 11"),
    ],
)
def test_a_sheet_that_is_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        opened(save(tmp_path / "book.xlsx", {"a": rows}))


def test_a_workbook_that_is_cut_off_or_none(tmp_path):
    path = save(tmp_path / "book.xlsx", {"a": rows_of(DATA)})
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="not a whole xlsx workbook"):
        opened(path)
    with zipfile.ZipFile(tmp_path / "book.zip", "w") as archive:
        archive.writestr("book.csv", "a,b\n")
    with pytest.raises(InputError, match=r"a zip archive.*Unpack it"):
        opened(tmp_path / "book.zip")


def test_a_stray_cell_in_the_far_corner_is_refused_but_a_format_there_is_not(tmp_path):
    def with_corner(value):
        with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["a", "b"])
            sheet.write_row(1, 0, [1, 2])
            sheet.write("XFD1048576", value, book.add_format({"bold": True}))
        return tmp_path / "book.xlsx"

    with pytest.raises(InputError, match=r"spans 17,179,869,184 cells.*stray cell"):
        opened(with_corner(1))
    assert [column.name for column in opened(with_corner(None)).columns] == ["a", "b"]


@pytest.mark.parametrize(
    "rows",
    [[[1] * 100] * 600, [["x" * 30_000] * 10] * 10],
    ids=["well packed", "one long text in many cells"],
)
def test_a_small_file_that_unpacks_past_the_limit(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(workbook_parts, "MOST_UNPACKED_BYTES", 2**20)
    path = save(tmp_path / "book.xlsx", {"a": rows})
    assert path.stat().st_size < 2**18
    with pytest.raises(InputError, match=r"unpacks to more than 1 MB.*CSV or Parquet"):
        opened(path)
