import gzip
import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pandas as pd
import pytest

from forecasting.errors import InputError
from forecasting.study.schema import Study
from tests.support.events import HEADER, write_events

ROWS = pd.DataFrame(
    {
        "series": ["007", None, "F1"],
        "start": pd.to_datetime(["2024-03-05 06:30", "2024-04-01 00:00", "2024-05-01 00:00"]),
        "end": pd.to_datetime([None, "2024-04-02", "2024-05-03"]),
        "effect": ["add", "ignore", "learn"],
        "value": ["-1.5", None, "Fair"],
        "issued": pd.to_datetime(["2024-03-01", None, "2024-04-20"]),
        "note": ["=1+1, said Ana", None, None],
    }
)


def read(data=None, **keys):
    events = Study(events=keys, data=data or {}).read_network().events
    return [(e.series, e.start, e.end, e.effect, e.value, e.issued, e.note) for e in events]


def write_database(path, rows=ROWS):
    with closing(sqlite3.connect(path)) as connection:
        rows.to_sql("planned", connection, index=False)
        connection.execute("CREATE TABLE other (x)")


WRITERS = {
    "csv": lambda path: ROWS.to_csv(path, index=False),
    "semicolons": lambda path: (
        ROWS.iloc[:, ::-1].rename(columns=str.title).to_csv(path, sep=";", index=False)
    ),
    "gzip": lambda path: path.write_bytes(gzip.compress(ROWS.to_csv(index=False).encode("utf-16"))),
    "xlsx": lambda path: ROWS.assign(note=" " + ROWS.note).to_excel(
        path, index=False, startrow=2, engine="openpyxl"
    ),
    "parquet": ROWS.to_parquet,
    "json": lambda path: ROWS.to_json(path, orient="records", date_format="iso"),
    "json-lines": lambda path: ROWS.to_json(path, orient="records", date_format="iso", lines=True),
    "xml": lambda path: ROWS.to_xml(path, index=False, parser="etree"),
}
EXPECTED = [
    ("007", datetime(2024, 3, 5, 6, 30), None, "add", -1.5, datetime(2024, 3, 1), "=1+1, said Ana"),
    ("", datetime(2024, 4, 1), datetime(2024, 4, 2), "ignore", "", None, ""),
    ("F1", datetime(2024, 5, 1), datetime(2024, 5, 3), "learn", "fair", datetime(2024, 4, 20), ""),
]


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_of_file_gives_the_same_events(form, tmp_path):
    path = tmp_path / f"events.{form}"
    WRITERS[form](path)
    assert read(source=path) == EXPECTED


@pytest.mark.parametrize("keys", [{"table": "planned"}, {"query": "SELECT * FROM planned"}])
def test_a_database_gives_the_same_events(keys, tmp_path):
    write_database(tmp_path / "plans.db")
    assert read(source=f"sqlite:///{tmp_path}/plans.db", **keys) == EXPECTED


def test_a_table_may_have_no_rows(tmp_path):
    write_database(tmp_path / "plans.db", ROWS[:0])
    ROWS[:0].to_parquet(tmp_path / "events.parquet")
    (tmp_path / "events.json").write_text(json.dumps([]))
    assert read(source=f"sqlite:///{tmp_path}/plans.db", table="planned") == []
    assert read(source=tmp_path / "events.parquet") == read(source=tmp_path / "events.json") == []
    assert read(**write_events(tmp_path)) == []


def test_times_may_have_an_offset_and_dates_follow_the_study(tmp_path):
    keys = write_events(tmp_path, "a,2024-03-05T06:00+01:00,9999-12-31,set,0,03/02/2024,")
    ((_, start, end, _, _, issued, _),) = read({"day_first": True}, **keys)
    assert (start, end, issued) == (datetime(2024, 3, 5, 5, tzinfo=UTC), None, datetime(2024, 2, 3))


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("a,2024-03-05,,ad,5,,", "Did you mean 'add'"),
        ("a,,2024-03-05,add,5,,", "no start"),
        ("a,2024-03-05,2024-03-05,add,5,,", "one day ends on the next"),
        ("a,03/04/2024,,add,5,,", "day or the month first"),
        ("a,2024-03-05,soon,add,5,,", "its end 'soon' is not a date"),
        ("a,2024-03-05,,add,2 MW,,", "plain number in the load's unit"),
        ('a,2024-03-05,,add,"1,200",,', "thousands or decimals"),
        ("a,2024-03-05,,scale,-30,,", "Write 0.3"),
        ("a,2024-03-05,,set,,,", "no value to set"),
        ("a,2024-03-05,2024-03-06,learn,,,", "a label"),
        ("a,2024-03-05 00:00Z,2024-03-06,add,5,,", "only one of start and end"),
        ("a,2024-01-01,,add,1,,", "would count twice"),
        ("a,2024-03-05,,add,1,5,2024-03-01,Cable", "more cells than the header"),
    ],
)
def test_a_bad_row_is_refused_with_its_line_and_the_remedy(row, words, tmp_path):
    with pytest.raises(InputError, match=r"events\.csv, line 3") as error:
        read(**write_events(tmp_path, "a,2024-01-01,,add,1,,", row))
    assert words in str(error.value)


def test_a_column_of_series_under_an_unknown_title_is_not_taken_for_all_series(tmp_path):
    path = tmp_path / "events.csv"
    path.write_text(HEADER.replace("series", "asset") + "\nF1,2024-03-05,,add,5,,\n")
    with pytest.raises(InputError, match="'asset' is not read"):
        read(source=path)
    path.write_text("start,effect,value\n2024-03-05,add,5\n")
    assert read(source=path) == [("", datetime(2024, 3, 5), None, "add", 5, None, "")]


def test_workers_and_records_get_no_password():
    study = Study(events={"source": "postgresql://me:secret@127.0.0.1/plans", "table": "planned"})
    assert "secret" not in repr(study.redacted()) + json.dumps(study.described())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('start,effect,note\n2024-03-05,ignore,"Works\n2024-03-06,ignore,\n', "line 2: .* quote is closed"),
        ("start date,start time,effect\n2024-03-05,08:00,ignore\n", "could each be the start"),
        ("id,feeder,start,effect\n1,a,2024-03-05,ignore\n", "could each be the series"),
        ('"start";"effect";"value"\n05.03.2024;add;2.000\n', "thousands or decimals"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, words, tmp_path):
    (tmp_path / "events.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read(source=tmp_path / "events.csv")


def test_all_sheets_of_events_are_read(tmp_path):
    with pd.ExcelWriter(tmp_path / "events.xlsx", engine="openpyxl") as workbook:
        for position in range(3):
            ROWS[position : position + 1].assign(note=None).to_excel(
                workbook, sheet_name=f"s{position}", index=False
            )
    assert [row[:-1] for row in read(source=tmp_path / "events.xlsx")] == [row[:-1] for row in EXPECTED]


def test_a_row_that_is_dated_to_its_own_day_is_known_from_its_start(tmp_path):
    ((_, start, _, _, _, issued, _),) = read(
        **write_events(tmp_path, "a,2024-03-05 15:00,,set,0,2024-03-05,")
    )
    assert issued == start
