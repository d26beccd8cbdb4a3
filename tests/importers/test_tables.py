import csv
import io
import sys
from datetime import UTC, datetime, timedelta, timezone
from itertools import product
from unittest.mock import patch
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from monitor.importers.tables import (
    ColumnRole,
    FileError,
    ReadOptions,
    decode_text,
    grid,
    parse_booleans,
    parse_durations,
    parse_numbers,
    parse_table,
    parse_times,
    times,
)
from monitor.importers.tables.columns import Column
from monitor.importers.tables.rows import split_rows
from monitor.importers.tables.text import split_lines
from tests.support.needs import reference_data

ROLES = [ColumnRole("time", ["age"], position=0), ColumnRole("failed", position=1)]
CLEAN = "time,failed,note\n1.5,1,café\n20,0,b\n300.25,1,c\n"
MOMENT = datetime(2026, 3, 14, 15, 30, tzinfo=UTC).timestamp()


def parse(content, roles=ROLES, **options):
    data = content.encode() if isinstance(content, str) else content
    return parse_table(data, roles, ReadOptions(**options))


def column(*cells, name="time", delimiter="\t", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([[name, "x"], *([c, "x"] for c in cells)])
    return parse(text.getvalue(), ROLES[:1], **options)


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", d) for d in (";", "\t", "|", "   ", " , ", ";\t")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n,,\n", ",,\n")),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Time\nExported, by ops,2026-01-01\n\n" + CLEAN,
        CLEAN.replace("time,failed", " Age (Hours) ,FAILED?"),
        CLEAN.replace("café", '"two\nlines, and ""quotes"""'),
        CLEAN.replace("café", '"never closed'),
        CLEAN.replace("café", "bare, comma"),
        CLEAN.replace("20,", "time,failed,note\n20,"),
        CLEAN.replace("café", "a\0b").replace("1.5", "\uff11\uff0e\uff15"),
        f"```csv\n{CLEAN}```\n",
        "1.5,1\n20,0\n300.25,1",
        "Lifetimes\n1,5;1\n20;0\n300,25;1",
        workbook(Cover=[["About"]], Data=[["time", "failed"], [1.5, True], [20, 0], [300.25, 1]]),
    ],
    ids=lambda content: "workbook" if content[:2] == b"PK" else repr(content[:40]),
)
def test_a_file_as_people_save_it_gives_the_clean_values(content):
    table = parse(content)
    assert parse_numbers(table, "time").tolist() == [1.5, 20, 300.25]
    assert parse_booleans(table, "failed").tolist() == [True, False, True]
    assert table.skipped == []


def test_unusable_rows_are_named_by_their_line_in_the_file():
    table = parse('Title\n\nid,time,failed\n"a\nb",1,1\nc,x,1\nd,2\ne,1,1,1\nf,9,0\nTotal,13,1')
    time = parse_numbers(table, "time")
    parse_booleans(table, "failed")
    table.skip(time > 5, "too old")
    assert table.skipped == [
        (6, "time 'x' is not a number"),
        (7, "failed is empty"),
        (8, "has more cells than its 3 columns"),
        (9, "too old"),
        (10, "is a row of totals"),
    ]
    assert table.lines[table.usable].tolist() == [4]


def test_one_column_of_decimal_commas_is_not_split():
    assert parse_numbers(parse("time\n1,5\n2,25\n3\n", ROLES[:1]), "time").tolist() == [
        1.5,
        2.25,
        3,
    ]


@pytest.mark.parametrize("name", ["Run Length", "run_length", "2"])
def test_the_user_can_choose_a_column_by_name_or_number(name):
    table = parse("time,Run Length,failed\n1,2,1", columns={"time": name})
    assert parse_numbers(table, "time").tolist() == [2]


def test_one_stray_byte_does_not_garble_the_rest_of_utf8():
    assert decode_text("größe ".encode() + b"caf\xe9").text == "größe café"


def test_a_guessed_code_page_is_noted_and_can_be_overridden():
    data = "сервис".encode("cp1251")
    assert "--encoding" in decode_text(data).note
    assert decode_text(data, "cp1251") == ("сервис", None)


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("", {}, "no rows"),
        ("time,failed\n", {}, "no rows"),
        ("a,b\n1,2", {}, "'a', 'b'.*--column time=NAME"),
        ("time of death,did fail\n1,2", {}, "'time of death', 'did fail'"),
        ("1,2,3,4", {}, "--column time=NUMBER"),
        ("time,time,failed\n1,2,1", {}, "columns 1 and 2"),
        (CLEAN, {"columns": {"time": "zzz"}}, "no column 'zzz'"),
        (CLEAN, {"columns": {"zzz": "time"}}, "roles are time, failed"),
        (CLEAN, {"encoding": "zzz"}, "not an encoding"),
        (CLEAN.encode("utf-16")[:-1], {}, "not valid utf-16"),
        (bytes(range(256)), {}, "binary"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
    ],
)
def test_an_unusable_file_is_refused_with_the_cause(content, options, words):
    with pytest.raises(FileError, match=words):
        parse(content, **options)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["1,234", "2.5"], {}, [1234, 2.5]),
        (["1.234", "2,5"], {}, [1234, 2.5]),
        (["1.234", "2.500"], {}, [1.234, 2.5]),
        (["1.234", "5"], {"delimiter": ","}, [1.234, 5]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["1\xa0234,5", "1'000", "\u22122e3", '="7"'], {}, [1234.5, 1000, -2000, 7]),
        (["inf", "1e999", "1_0", "1,2,3"], {}, [np.nan] * 4),
    ],
)
def test_numbers_follow_the_decimal_mark_that_the_file_shows(cells, options, expected):
    np.testing.assert_array_equal(parse_numbers(column(*cells, **options), "time"), expected)


@pytest.mark.parametrize(
    ("reader", "cells", "delimiter", "flag"),
    [
        (parse_numbers, ["1,234", "950"], ",", "--decimal"),
        (parse_numbers, ["1.234", "950"], "\t", "--decimal"),
        (parse_numbers, ["1.234"], ";", "--decimal"),
        (parse_times, ["03/04/2026", "05/04/2026"], ",", "--day-first"),
        (parse_times, ["03/04/2026", "13/04/2026", "04/13/2026"], ",", "--day-first"),
        (parse_times, ["2026-03-14 10:00 IST"], ",", "--timezone"),
        (parse_times, ["46095.5"], ",", "--time-unit"),
        (parse_durations, ["90"], ",", "--duration-unit"),
        (parse_durations, ["1:30"], ",", "--duration-unit"),
    ],
)
def test_an_ambiguous_cell_names_its_line_and_the_flag(reader, cells, delimiter, flag):
    with pytest.raises(FileError, match=f"line 2: .*{flag}"):
        reader(column(*cells, delimiter=delimiter), "time")


@pytest.mark.parametrize(
    "cell",
    [
        *("2026-03-14T15:30:00Z", "2026-03-14 17:30+02:00", "2026-03-14 15:30:00 UTC"),
        *("2026/3/14 15:30", "14.03.2026 15:30", "3/14/26 3:30\u202fPM", "14/03/2026, 15:30:00"),
        *("Sat, 14 Mar 2026 10:30:00 -0500", "March 14th, 2026 at 8:30 am PDT", "14-Mar-26 15:30"),
        *("Sat Mar 14 15:30:00 UTC 2026", "14/Mar/2026:15:30:00 +0000", "20260314153000"),
        *("2026-03-14 16:30:00 +0100 CET", "Sat Mar 14 2026 16:30:00 GMT+0100 (Central)"),
        *("2026-03-14 16:30 Europe/Berlin", "2026-03-14t15:30:00.000z", "14/Mar/26 3:30 PM"),
        *(f"{MOMENT:.0f}{zeros}" for zeros in ("", ".0", "000", "000000", "000000000")),
    ],
)
def test_the_usual_spellings_of_a_time_agree(cell):
    assert parse_times(column(cell), "time")[0] == pytest.approx(MOMENT, abs=1e-5)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("2026-03-14 16:30", {"timezone": ZoneInfo("Europe/Berlin")}),
        ("2026-03-14 15:30Z", {"timezone": ZoneInfo("Europe/Berlin")}),
        ("2026-03-14 21:00 IST", {"timezone": ZoneInfo("Asia/Kolkata")}),
        ("46095.6458333333", {"time_unit": "excel"}),
    ],
)
def test_options_settle_what_a_time_leaves_open(cell, options):
    assert parse_times(column(cell, **options), "time").tolist() == [MOMENT]


def test_the_order_of_day_and_month_comes_from_a_flag_or_any_date_in_the_file():
    april = datetime(2026, 4, 3, tzinfo=UTC).timestamp()
    assert parse_times(column("03/04/2026", day_first=True), "time")[0] == april
    assert parse_times(column("04/03/2026", day_first=False), "time")[0] == april
    table = parse("start,end\n03/04/2026,13/04/2026", [ColumnRole("start"), ColumnRole("end")])
    assert parse_times(table, "start")[0] == april


@pytest.mark.parametrize("cell", ["15:30", "March 14", "2026-02-30", "2026-03-14 25:00", "7"])
def test_an_incomplete_or_impossible_time_is_skipped(cell):
    table = column("2026-03-14", "2026-03-15", cell, "N/A")
    parse_times(table, "time", optional=True)
    assert [line for line, _ in table.skipped] == [4]


def test_a_time_in_a_clock_change_is_noted():
    table = column("2026-10-25 02:30", timezone=ZoneInfo("Europe/Berlin"))
    assert parse_times(table, "time")[0] == datetime(2026, 10, 25, 0, 30, tzinfo=UTC).timestamp()
    assert "clock change" in table.notes[0]


def test_the_usual_spellings_of_a_duration_agree():
    cells = ["90", "1h30m", "1 hour and 30 mins", "1,5 h", "01:30:00", "PT1H30M", "0 days 1:30:00"]
    assert set(parse_durations(column(*cells, name="time_minutes"), "time")) == {5400}


@pytest.mark.parametrize(
    ("name", "cell", "seconds"),
    [
        ("time (hh:mm)", "26:30", 95_400),
        ("time [mm:ss]", "1:30", 90),
        ("time h:m", "1:30", 5400),
        ("time (dd:hh:mm)", "1:02:30", 95_400),
        ("time (d:hh:mm:ss)", "1:02:30:05", 95_405),
        ("time", "1M 2d", 32 * 86400),
        ("time", "1y 2M", 425 * 86400),
        ("time", "2 months", 60 * 86400),
        ("time", "1H 30M", 5400),
        ("time", "1M 30s", 90),
        ("time", "5M", 300),
    ],
)
def test_a_duration_s_fields_follow_the_header_and_their_order(name, cell, seconds):
    assert parse_durations(column(cell, name=name), "time").tolist() == [seconds]


@pytest.mark.parametrize(
    ("name", "clock", "given", "noted"),
    [
        ("Time (PST)", "07:30", UTC, "UTC-08:00"),
        ("Time (PST)", "08:30", ZoneInfo("America/Los_Angeles"), ""),
        ("Time ET", "11:30", UTC, "America/New_York"),
        ("time_cet", "16:30", UTC, "UTC+01:00"),
        ("Time [Asia/Tokyo]", "15:30Z", UTC, ""),
        ("Time (GMT+5:30)", "21:00", UTC, "UTC+05:30"),
        ("time_utc", "15:30", ZoneInfo("Europe/Berlin"), "in UTC"),
        ("Time (IST)", "21:00", ZoneInfo("Asia/Kolkata"), ""),
        ("Time (IST)", "15:30", UTC, "--timezone"),
        ("Time (est)", "15:30", UTC, ""),
    ],
)
def test_a_header_may_name_the_zone(name, clock, given, noted):
    table = column(f"2026-03-14 {clock}", name=name, timezone=given)
    assert parse_times(table, "time").tolist() == [MOMENT]
    assert noted in "".join(table.notes) and len(table.notes) == bool(noted)


def test_a_merged_cell_holds_for_each_row_that_adds_something():
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in [["a", "b", "note"], ["x", 1], [None, 2], [None, None, "more"], [None, 3]]:
        book.active.append(row)
    book.active.merge_cells("A2:A4")
    book.active.merge_cells("B3:B4")
    book.save(data)
    table = parse(data.getvalue(), [ColumnRole("a"), ColumnRole("b")])
    assert (table.texts("a"), table.texts("b")) == (["x", "x", ""], ["1", "2", "3"])


def test_a_workbook_keeps_its_types_and_row_numbers():
    moment = datetime.fromisoformat("2026-03-14 15:30")
    rows = [[], ["a", "b", "c"], [moment, timedelta(hours=30), 1.234], [moment, "1h", 5]]
    table = parse(workbook(A=[["a"], [1]], B=rows), [ColumnRole(name) for name in "abc"], sheet="b")
    assert parse_times(table, "a")[0] == MOMENT
    assert parse_durations(table, "b").tolist() == [108_000, 3600]
    assert parse_numbers(table, "c").tolist() == [1.234, 5]
    assert table.lines.tolist() == [3, 4]


def test_without_the_extra_a_workbook_says_what_to_install(monkeypatch):
    data = workbook()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(FileError, match=r"rejuv-monitor\[xlsx\]"):
        parse(data)


def test_every_public_table_is_read_as_the_csv_module_reads_it():
    paths = list(reference_data(".").rglob("*.csv"))
    assert paths
    for path in paths:
        text = path.read_text(encoding="utf-8")
        delimiter = ";" if ";" in text.splitlines()[0] else ","
        header, *rows = csv.reader(io.StringIO(text), delimiter=delimiter)
        assert parse(text, []).header == [name.strip() for name in header], path
        table = parse(text, [ColumnRole("first")], columns={"first": header[0]})
        assert table.texts("first") == [row[0] for row in rows], path
        if "time" in header[0].lower() and path.parent.name != "lifetimes":
            assert np.isfinite(parse_times(table, "first")).all(), path
        assert table.skipped == [], path


PIECES = [*'0123456789,;.:/-+"\t\n\r eTZ²', "time", "failed", "2026-03-14", "Mar", "h", "pm", "é"]


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(st.sampled_from(["", "time,failed\n"]), st.lists(st.sampled_from(PIECES), max_size=40))
def test_any_text_is_read_or_refused_and_no_unread_cell_goes_uncounted(header, pieces):
    for reader in (parse_numbers, parse_times, parse_durations):
        try:
            table = parse(header + "".join(pieces), ROLES[:1])
            values = reader(table, "time")
        except FileError:
            continue
        assert np.array_equal(np.isfinite(values), table.usable)


CELLS = ["", " ", "a", "1.5 ", "é\xa0", '""', '"a,b"', '"x""y"', '" z"', '"=""7"""', "#", "\ufeff"]
ODD_CELLS = ['="7"', '"two\nlines"', '"open', 'a"b', ' "c,d"', '"e"f', "```"]


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.lists(st.lists(st.sampled_from(CELLS), max_size=4), min_size=1, max_size=5),
    st.sampled_from(["", *ODD_CELLS]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_text_is_split_alike_in_bulk_and_row_by_row(rows, odd, end):
    rows = rows * 99
    rows[99:99] = [[odd, "b"]]  # at the end of the first block
    lines = split_lines(end.join(map(",".join, rows)))
    with patch.object(grid, "_BLOCK_CELLS", 1):
        bulk = pl.concat(grid.from_text(lines, ",", 1, 9))
    assert bulk.rows() == grid.from_rows(list(split_rows(lines, ",")), 9).rows()


@pytest.mark.parametrize("day_first", [True, False, None])
@pytest.mark.parametrize("zone", [UTC, timezone(timedelta(hours=-3.5)), ZoneInfo("Europe/Berlin")])
def test_dates_are_read_alike_in_bulk_and_one_by_one(zone, day_first):
    days = [
        "2024-02-29",
        "2026-02-29",
        "1969/12/31",
        "2026-10-25",
        "3/4/2026",
        "13.07.2026",
        "07-13-2026",
    ]
    clocks = [
        "00:00",
        "2:30",
        "12:05",
        "23:59:59",
        "01:02:03.4",
        "01:02:03.456789",
        "23:59:60",
        "24:00",
        "12:61",
    ]
    ends = ("", "Z", " UTC", " AM", " PM", "+05:30", "-00:30")
    cells = list(map("".join, product(days, ("T", " ", ", "), clocks, ends)))
    bulk = times.read_usual_dates(Column(pl.Series(cells)), zone, lambda: day_first)
    assert np.isfinite(bulk).mean() > 0.15
    for cell, seconds in zip(cells, bulk, strict=True):
        if not np.isnan(seconds):
            assert seconds == times.read_date(cell, zone, lambda: day_first).timestamp(), cell
