"""Files as people save them."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchflow.cli.dates import moment
from torchflow.cli.recording import Recording
from torchflow.cli.table import Table

CLEAN = "t,größe,u\n0,1.5,2\n1,,-3.25\n11,1200.75,4\n"
EXPECTED = "[([1.5], [2.0, 0.0]), ([nan], [-3.25, 1.0]), ([1200.75], [4.0, 10.0])]"


def read(folder, content, **options):
    path = folder / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    columns = {"observations": ["größe"], "inputs": ["u"], "time": "t"} | options
    return [(row.observations, row.inputs) for row in Recording(path, **columns)]


def timed(*times):
    rows = CLEAN.splitlines()
    return "\n".join(
        [
            rows[0],
            *(f'"{t}",{row.partition(",")[2]}' for t, row in zip(times, rows[1:], strict=True)),
        ]
    )


SPELLINGS = {
    **{
        name: CLEAN.encode(name)
        for name in (
            "utf-8-sig",
            "utf-16",
            "utf-16-le",
            "utf-16-be",
            "utf-32",
            "cp1252",
        )
    },
    "negatives in brackets": CLEAN.replace("-3.25", "(3.25)"),
    "a trailing minus": CLEAN.replace("-3.25", "3.25-"),
    "units, with none for the time": CLEAN.replace("u\n", "u\n,m,m/s\n"),
    "dashes for units, with none for the time": CLEAN.replace("u\n", "u\n,-,-\n"),
    "a row of groups above": ",Sensor,\n" + CLEAN,
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "title": "Run 7: t, größe and u\nexported today,,\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\r\n,,\r\n\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "names": CLEAN.replace("t,größe,u", ' T , "GRÖSSE" ,U'),
    "comments": "# " + CLEAN + "# end\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "thousands": CLEAN.replace("1200.75", '"1,200.75"'),
    "full-width": CLEAN.replace("1.5", "１．５"),
    "minus sign": CLEAN.replace("-", "−"),
    **{mark: CLEAN.replace(",,", f",{mark},") for mark in ("NA", "#N/A", "nan", "NULL")},
    "clock": timed("9:59:55", "09:59:56", "10:00:06"),
    "clock with pm": timed("12:59:55 PM", "12:59:56 PM", "1:00:06 PM"),
    "ISO dates": timed("2024-02-29T23:59:55Z", "2024-03-01T00:59:56+01:00", "2024-03-01T00:00:06Z"),
    "day first": timed("31.01.2024 23:59:55", "31.01.2024 23:59:56", "01.02.2024 00:00:06"),
    "month first": timed("1/31/24 23:59:55", "1/31/24 23:59:56", "2/1/24 00:00:06"),
    "nanoseconds since 1970": timed(*(1_700_000_000_000_000_000 + t for t in (0, 1, 11))),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_ordinary_spellings_give_the_clean_result(tmp_path, name):
    assert repr(read(tmp_path, SPELLINGS[name])) == EXPECTED


@pytest.mark.parametrize("encoding", ["mac_roman", "cp850"])
def test_another_code_page_is_refused_until_it_is_named(tmp_path, encoding):
    with pytest.raises(ValueError, match="no column 'größe'.*pass --encoding"):
        read(tmp_path, CLEAN.encode(encoding))
    assert repr(read(tmp_path, CLEAN.encode(encoding), encoding=encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("1.5", "abc"), "line 2, column 'größe': 'abc' is not a finite number"),
        (CLEAN.replace("1.5", "inf"), "line 2, column 'größe'"),
        (CLEAN.replace("1.5", "1_5"), "line 2, column 'größe'"),
        (CLEAN.replace("1.5", "1,5"), "line 2, column 4: the row has 4"),
        (CLEAN.replace("-3.25", '"-3,25"'), "line 3, column 'u'.*decimal mark"),
        (CLEAN.replace(",4\n", "\n"), "line 4, column 3: the row has 2"),
        (CLEAN.replace("11,", "0.5,"), "line 4, column 't': time goes backwards"),
        (CLEAN.replace(",u", ",v"), "no column 'u'; its columns are 't', 'größe', 'v'"),
        (CLEAN.replace(",u", ",u,u"), "columns 3 and 4 are both named 'u'"),
        (CLEAN.replace("1.5", '"1.5'), "line 2.*quotes"),
        ("t;größe;u\n0;1.234;2\n", "line 2, column 'größe': '1.234'.*--decimal"),
        (timed("01/02/2024", "02/02/2024", "03/02/2024"), "line 2, column 't'.*--date-order"),
        (timed("23:59:58", "23:59:59", "00:00:01"), "line 4.*midnight"),
        ("t,größe,u\n", "no rows"),
        ("", "no header"),
        (b"PK\x03\x04", "workbook"),
        (CLEAN + "9" * 5_000_000, "line 5.*limit of 1,000,000"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_faults_are_located(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "t;größe;u\n0;1.234;2\n", decimal=",")[0][0] == [1234]
    dates = timed("01/02/2024", "02/02/2024", "03/02/2024")
    assert [
        read(tmp_path, dates, date_order=order)[1][1][1] / 86400 for order in ("dmy", "mdy")
    ] == [1, 31]


def test_one_pass_finds_a_fault_under_the_reading_that_wins(tmp_path, monkeypatch):
    passes, rows = [], Table.rows
    monkeypatch.setattr(Table, "rows", lambda table, **k: passes.append(table) or rows(table, **k))
    # Read with the month first, the second date would go backwards. The third rules that out.
    assert read(tmp_path, timed("02/01/2024", "01/02/2024", "13/02/2024"))[1][1][1] == 30 * 86400
    assert len(passes) == 2
    (path := tmp_path / "data.csv").write_text(timed("02/01/2024", "01/02/2024", "02/13/2024"))
    with pytest.raises(ValueError, match="line 3.*backwards"):
        Recording(path, ["u"], time="t")


def test_a_gap_in_a_single_column_is_not_dropped(tmp_path):
    assert repr(read(tmp_path, 'größe\n1\n""\n2\n\n', inputs=[], time=None)[1]) == "([nan], [])"
    with pytest.raises(ValueError, match="line 3.*missing value or a blank row"):
        read(tmp_path, "größe\n1\n\n2\n", inputs=[], time=None)


@settings(max_examples=150)
@given(
    values=st.lists(st.floats(allow_infinity=False), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
)
def test_any_numbers_survive_any_spelling(
    tmp_path_factory, values, delimiter, mark, encoding, newline
):
    cells = ["" if math.isnan(value) else repr(value).replace(".", mark) for value in values]
    rows = [["größe", "u"], *([cell, f"0{mark}5"] for cell in cells)]
    text = newline.join(
        delimiter.join(f'"{c}"' if delimiter in c else c for c in row) for row in rows
    )
    found = read(tmp_path_factory.getbasetemp(), text.encode(encoding), time=None)
    assert repr([row[0][0] for row in found]) == repr(values)


@pytest.mark.parametrize(
    ("row", "time", "steps"),
    [("s,m/s", "t", 1), ("[s],°C", None, 1), ("-,-", "t", 1), ("-,-", None, 2), ("s,", "t", 1)],
)
def test_a_row_of_units(row, time, steps, tmp_path):
    (path := tmp_path / "units.csv").write_text(f"t,y\n{row}\n1,2\n", encoding="utf-8")
    rows = list(Recording(path, ["y"], time=time))
    assert len(rows) == steps and rows[-1].observations == [2]


@pytest.mark.parametrize("row", ["0,m", "s,1.2.3", "s,inf", "s,m\ns,m"])
def test_a_damaged_row_is_not_taken_for_units(row, tmp_path):
    (path := tmp_path / "units.csv").write_text(f"t,y\n{row}\n1,2\n")
    with pytest.raises(ValueError, match="is not a finite number"):
        Recording(path, ["y"], time="t")


def test_a_header_of_two_rows_names_a_column_by_both(tmp_path):
    content = "Time;Force;;Rate;\n;X;Y;X;Y\n0;1;2;3;4\n2;5;6;7;8\n"
    names = {"observations": ["Rate Y", "force_x"], "inputs": [], "time": "Time"}
    assert read(tmp_path, content, **names) == [([4, 1], [0]), ([8, 5], [2])]


def test_a_first_row_that_may_number_the_columns_is_refused(tmp_path):
    with pytest.raises(ValueError, match="line 2.*negative, or may number"):
        read(tmp_path, CLEAN.replace("u\n", "u\n(1),(2),(3)\n"))


@pytest.mark.parametrize(("text", "year"), [("0001-01-01", 1), ("1/2/76", 1976), ("1/2/68", 2068)])
def test_a_year_does_not_depend_on_todays_date(text, year):
    assert moment(text, "dmy").date.year == year
