"""A column of times is read as a whole, or refused with the doubt named."""

import math
from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchflow.cli.recording import Recording

DAY = 86400


def recording(folder, *times, **options):
    (path := folder / "times.csv").write_text("t,y\n" + "".join(f'"{t}",1\n' for t in times))
    return Recording(path, ["y"], time="t", **options)


def intervals(folder, *times, **options):
    return [row.inputs[0] for row in recording(folder, *times, **options)][1:]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["01:00 GMT+0100", "03:00 GMT+0200"], [3600]),
        (["2024-03-31 01:00 UTC+1", "2024-03-31 03:00 UTC+2", "2024-03-31 02:00Z"], [3600, 3600]),
        (["Sun Mar 10 2024 01:00:00 GMT-0500 (EST)", "Sun Mar 10 03:00:00 -0400 2024"], [3600]),
        (["2024-01-01T00:00+05:30", "2023-12-31T19:00:00 UTC"], [1800]),
        (["20240101T000000.25", "20240101T000000.75", "20240101T0001"], [0.5, 59.25]),
        (["2024-01-01T10-05-00", "2024-01-01T10-06-00", "2024-01-01_10.06.30"], [60, 30]),
        (["20240101_100500", "20240101 100600"], [60]),
        (["2024-01-01T10:05:00-05", "2024-01-01T11-0500"], [3300]),
        (["2024:01:01 00:00:00", "2024:01:02 00:00:05"], [DAY + 5]),
        (["20240101", "20240103"], [2]),
        (["20240131", "20240132", "20240201"], [1, 69]),
        (["0:58.5", "0:59", "1:00:00"], [0.5, 3541]),
        (["0:58", "0:58.5"], [0.5]),
        (["10:00", "10:00:30", "10:01"], [30, 30]),
        (["Jan 30", "Jan 31", "Feb 01"], [DAY, DAY]),
        (["Jan 5 10:00:00", "Jan 15 10:00:00"], [10 * DAY]),
        (["Dec-31", "Dec-32"], [366 * DAY]),
        (["12/01 10:00", "13/01 10:00"], [DAY]),
        (["05-Jan-24", "06-Jan-24"], [DAY]),
        (["2024-01", "Feb 2024", "03/2024"], [31 * DAY, 29 * DAY]),
        (["2024-01-05", "Jan 5, 2024 3 PM", "6th of January 2024"], [15 * 3600, 9 * 3600]),
        (["05/Jan/2024:10:00:00", "05JAN2024 10h30", "13/01/2024 10:30 a.m."], [1800, 8 * DAY]),
    ],
    ids=lambda value: str(value[0]),
)
def test_one_reading_serves_the_column(tmp_path, times, expected):
    assert intervals(tmp_path, *times) == expected


@pytest.mark.parametrize(
    ("times", "doubt"),
    [
        (["20240131", "20240201"], "line 3.*calendar.*--date-order ymd"),
        (["202412", "202501"], "calendar"),
        (["202401011159", "202401011200"], "calendar"),
        (["Dec-21", "Dec-22"], "'dmy' or 'mdy', as 2021-12-01.* or 2000-12-21"),
        (["01/02 10:00", "02/02 10:00"], "--date-order"),
        (["Feb 28 10:00", "Mar 1 10:00"], "28 days or 29"),
        (["Jan 5 10:00", "2024-01-06 10:00"], "some times have a year"),
        (["2024-01-01T10-05", "2024-01-01T10-06"], "is not a number, date"),
        (["2024-01-01 10:00 CET", "2024-01-01 11:00 CEST"], "is not a number, date"),
        (["2024-01-01 10:00.5"], "is not a number, date"),
    ],
    ids=lambda value: str(value[0]),
)
def test_a_doubt_is_named(tmp_path, times, doubt):
    with pytest.raises(ValueError, match=doubt):
        recording(tmp_path, *times)


def test_options_settle_the_doubts(tmp_path):
    assert intervals(tmp_path, "20240131", "20240201", date_order="ymd") == [DAY]
    assert intervals(tmp_path, "20240131", "20240201", decimal=".") == [70]
    assert intervals(tmp_path, "Dec-21", "Dec-22", date_order="dmy") == [365 * DAY]
    assert intervals(tmp_path, "Dec-21", "Dec-22", date_order="mdy") == [DAY]


FORMS = (
    "%Y-%m-%dT%H:%M:%S|%Y/%m/%d %I:%M:%S %p|%d %B %Y, %H:%M:%S|%c|%Y%m%dT%H%M%S|"
    "%a, %d %b %Y %H:%M:%S|%Y:%m:%d %H:%M:%S|%Y-%m-%d_%H-%M-%S|%b %d %Y %H:%M:%S.000"
).split("|")


@given(st.lists(st.tuples(st.integers(0, 10**8), st.sampled_from(FORMS)), min_size=2, max_size=5))
def test_any_mixture_of_plain_spellings(tmp_path_factory, rows):
    now = datetime(1999, 12, 31)
    times = [(now := now + timedelta(seconds=gap)).strftime(form) for gap, form in rows]
    assert intervals(tmp_path_factory.getbasetemp(), *times) == [gap for gap, _ in rows[1:]]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["2023-11-01", "2023-12-01"], ["2024-01-01", "2024-02-01", "2024-03-01"]),
        (["2023-11-30", "2023-12-31"], ["2024-01-31", "2024-02-29", "2024-03-31"]),
        (["2023-04-01", "2023-07-01", "2023-10-01"], ["2024-01-01", "2024-04-01"]),
        (["2022-01-01", "2023-01-01"], ["2024-01-01", "2025-01-01"]),
        (["2024-02-15", "2024-02-22"], ["2024-02-29", "2024-03-07"]),
    ],
)
def test_forecast_dates_follow_the_calendar(tmp_path, times, expected):
    list(rows := recording(tmp_path, *times))
    assert [rows.timeline.later(k + 1)[:10] for k in range(len(expected))] == expected


def read(folder, text, **options):
    (path := folder / "data.txt").write_text(text)
    return [row.observations[0] for row in Recording(path, ["y"], **options)]


def test_a_row_of_empty_cells_is_not_dropped_without_a_time_column(tmp_path):
    with pytest.raises(ValueError, match="line 3.*missing value or a blank row"):
        read(tmp_path, "y,z\n1,2\n,\n3,4\n")
    assert read(tmp_path, "y,z\n,\n1,2\n\n3,4\n,\n") == read(
        tmp_path, "y,z\n1,2\n,\n3,4\n", time="z"
    )
    assert math.isnan(read(tmp_path, "y,z\n1,2\nNA,\n3,4\n")[1])


def test_columns_that_are_not_asked_for_are_evidence_too(tmp_path):
    assert read(tmp_path, "y\tz\n1.234\t0,5\n") == [1234]
    assert read(tmp_path, "y\tz\n1.234\tnote\n") == read(tmp_path, "y;z\n1.234;0.5\n") == [1.234]
    with pytest.raises(ValueError, match="--decimal"):
        read(tmp_path, "y\tz\tw\n1.234\t0,5\t0.5\n")
    assert read(tmp_path, "t,y,due\n01/02/2024,1,13/02/2024\n02/02/2024,2,\n", time="t") == [1, 2]


@pytest.mark.parametrize("gap", [",", ";", "\t"])
def test_a_row_of_units_without_one_for_the_time(tmp_path, gap):
    assert read(tmp_path, f"t{gap}y{gap}z\n{gap}m/s{gap}\n1{gap}2{gap}3\n", time="t") == [2]
    assert read(tmp_path, f"t{gap}y{gap}z\n{gap}{gap}kg\n1{gap}2{gap}3\n", time="t") == [2]
