"""Files that were once misread in silence, or refused with false advice."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import rollcast
from forecasting.reading.read import read_series
from forecasting.reading.spec import DataSpec

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

TIMES = pd.date_range("2023-02-13", periods=14 * 24, freq="h")
VALUES = (100 + 20 * np.sin(np.arange(len(TIMES)) / 3.7)).round(2)


def write(folder, text, name="load.csv"):
    (folder / name).write_text(text)
    return folder / name


def refusal(data, **keys):
    with pytest.raises(rollcast.InputError) as error:
        rollcast.read(data, **keys)
    return str(error.value)


def test_hours_may_be_written_in_two_ways():
    hours = (TIMES.hour + 1) * np.where(TIMES.day == 15, 100, 1)
    table = pd.DataFrame({"date": TIMES.date.astype(str), "hour": hours, "load": VALUES})
    np.testing.assert_allclose(rollcast.read(table).squeeze(), VALUES)


def test_a_reading_that_would_lose_most_values_is_refused():
    quarters = pd.date_range("2023-02-15", periods=1200, freq="15min")
    times = TIMES[:48].append(quarters)
    values = np.where(np.arange(len(times)) % 4 == 3, np.nan, 100 + np.arange(len(times)) % 7)
    assert "would leave out 900 of its" in refusal(pd.Series(values, times, name="MW"))
    assert "data.step" in refusal(
        pd.Series(values[48:], quarters, name="kWh"), study={"data": {"step": "1h"}}
    )


@pytest.mark.parametrize("title", ["Lfd", "x", "id", "Óra"])
def test_numbers_from_1_to_24_beside_repeated_dates_are_hours(title):
    table = pd.DataFrame({"date": TIMES.date.astype(str), title: TIMES.hour + 1, "load": VALUES})
    load = rollcast.read(table).squeeze()
    np.testing.assert_allclose(load, VALUES)
    assert load.index[0].hour == 0


def test_the_date_of_a_report_is_not_taken_for_that_of_its_load(tmp_path):
    rows = "".join(f"{hour:02}:00,{value}\n" for hour, value in enumerate(VALUES[:24]))
    file = write(tmp_path, f"Date of Reporting: 14-Feb-2023\ntime,load\n{rows}")
    assert "'Date of Reporting: 14-Feb-2023'" in refusal(file)
    assert str(rollcast.read(file, study={"data": {"days_after_title": -1}}).index[0].date()) == "2023-02-13"


def test_values_in_the_future_are_no_observations():
    now = pd.Timestamp.now("UTC").floor("h")
    load = pd.Series(VALUES, pd.date_range(end=now + pd.Timedelta(hours=30), periods=len(VALUES), freq="h"))
    assert (
        pd.Timedelta(0) <= pd.Timestamp.now("UTC") - rollcast.read(load).index[-1] < pd.Timedelta(minutes=61)
    )
    assert "in the future" in refusal(load.shift(1000, "h"))


def make_nem12(*days):
    """Return a file with a record for each (date, value, quality, time of update, further records)."""
    rows = [
        f"300,{date},{f'{value},' * 48}{quality},,,{updated},\n{more}"
        for date, value, quality, updated, more in days
    ]
    return f"100,NEM12,202403110000,A,B\n200,NMI0000001,E1,E1,E1,N1,1,kWh,30,\n{''.join(rows)}900\n"


def test_nem12_drops_estimates_reports_substitutes_and_goes_by_the_time_of_update(tmp_path):
    mixed = "400,1,10,A,,\n400,11,20,S14,32,\n400,21,48,E52,,\n"
    write(
        tmp_path,
        make_nem12(("20240301", 2, "A", "20240305000000", ""), ("20240302", 3, "V", "20240305000000", mixed)),
        "a.csv",
    )
    write(tmp_path, make_nem12(("20240301", 1, "S14", "20240302000000", "")), "b.csv")
    (series,) = read_series(DataSpec.parse({"source": str(tmp_path)}, "test"))
    assert series.values.tolist() == [2] * 48 + [3] * 20
    notes = " ".join(series.inferred_format.notes)
    assert "28 forward estimates" in notes and "10 substitutes" in notes


def test_one_page_of_a_reply_is_refused_until_the_others_are_there(tmp_path):
    records = [
        {
            "period": f"{time:%Y-%m-%dT%H}",
            "respondent": "X",
            "type": "D",
            "value": value,
            "value-units": "megawatthours",
        }
        for time, value in zip(TIMES, VALUES, strict=True)
    ]
    write(tmp_path, json.dumps({"response": {"total": "336", "data": records[:200]}}), "1.json")
    assert "336 rows in total, of which only 200" in refusal(tmp_path)
    write(tmp_path, json.dumps({"response": {"total": "336", "data": records[200:]}}), "2.json")
    assert len(rollcast.read(tmp_path)) == 336


def make_green_button(meter, times):
    readings = "".join(
        f"<IntervalReading><timePeriod><duration>3600</duration><start>{int(time.timestamp())}</start></timePeriod>"
        f"<value>{int(value)}</value></IntervalReading>"
        for time, value in zip(times, VALUES, strict=False)
    )
    link = f'<link rel="self" href="/UsagePoint/{meter}/MeterReading/1/IntervalBlock/1"/>'
    return f"<feed><entry>{link}<content><IntervalBlock>{readings}</IntervalBlock></content></entry></feed>"


@pytest.mark.parametrize(("second_meter", "names"), [(7, ["delivered"]), (8, ["7 delivered", "8 delivered"])])
def test_green_button_files_are_joined_only_if_they_are_of_one_meter(tmp_path, second_meter, names):
    write(tmp_path, make_green_button(7, TIMES[:168]), "a.xml")
    write(tmp_path, make_green_button(second_meter, TIMES[168:]), "b.xml")
    assert list(rollcast.read(tmp_path)) == names


def write_substations(folder, names, marks_end=False):
    """Write files on Sydney's clock. The first holds its last value through the skipped hour, and the others don't."""
    wall = pd.date_range("2020-09-21 01:00", "2020-10-19 01:00", freq="30min", name="time")
    is_skipped = (wall >= "2020-10-04 02:00") & (wall < "2020-10-04 03:00")
    for number, name in enumerate(names):
        load = pd.Series(10 + number + np.sin(np.arange(len(wall)) / 7.6), wall, name="MW").mask(is_skipped)
        (load if number else load.ffill()).shift(30 * marks_end, "min").to_csv(folder / f"{name}.csv")


@pytest.mark.parametrize("marks_end", [False, True])
def test_files_of_one_layout_share_their_clock_and_their_stamps(tmp_path, marks_end):
    write_substations(tmp_path, ["a", "b", "c"], marks_end)
    load = rollcast.read(tmp_path, timezone="Australia/Sydney")
    assert load.notna().all(axis=None) and f"{load.index[0]:%H:%M}" == "01:00"
    np.testing.assert_allclose(load.b - load.a, 1)


@pytest.mark.parametrize(
    ("files", "names"),
    [
        (["Grid Auburn FY21", "Grid Bass Hill FY21", "Grid Avoca FY21"], ["Auburn", "Avoca", "Bass Hill"]),
        (["site_meter_1", "site_meter_2", "site_meter_3"], ["meter_1", "meter_2", "meter_3"]),
        (["zone0", "zone1", "zone2"], ["zone0", "zone1", "zone2"]),
    ],
)
def test_series_leave_out_what_all_file_names_share(tmp_path, files, names):
    write_substations(tmp_path, files)
    assert sorted(rollcast.read(tmp_path, timezone="UTC")) == names


def test_names_that_a_study_or_a_nightly_folder_has_stay(tmp_path):
    (tmp_path / "load").mkdir()
    files = ["Grid Auburn", "Grid Avoca", "Grid Bass"]
    write_substations(tmp_path / "load", files)
    study = {"models": ["d7"], "data": {"source": str(tmp_path / "load"), "timezone": "UTC"}}
    assert set(
        rollcast.forecast(study | {"ratings": {"upper": {"Grid Bass": 20}}}, out=tmp_path / "a").series
    ) == set(files)
    assert set(rollcast.forecast(study, out=tmp_path / "a").series) == set(files)

    rollcast.forecast(study, out=tmp_path / "b")
    write_substations(tmp_path / "load", [*files, "Other"])
    assert set(rollcast.forecast(study, out=tmp_path / "b").series) == {"Auburn", "Avoca", "Bass", "Other"}


def test_title_and_footer_records_are_passed_over(tmp_path):
    rows = "".join(f"VD,{time:%Y%m%d%H%M%S},{value}\n" for time, value in zip(TIMES, VALUES, strict=True))
    np.testing.assert_allclose(
        rollcast.read(write(tmp_path, f"HDR,DEMAND\n{rows}FTR,336\n")).squeeze(), VALUES
    )


@pytest.mark.parametrize(
    ("text", "quote"),
    [
        ("UNA:+,? 'UNB+UNOC:3+99'QTY+220:9,0'", "EDIFACT"),
        ('[{"when": "week 7 day 1", "load": 5}, {"when": "week 7 day 2", "load": 6}]', "week 7 day 1"),
        ("when,load\nweek 7 day 1,5\nweek 7 day 2,6\n", "week 7 day 1"),
        ('callback({"t": [1, 2, 3], "v": [4, 5, 6]})', "callback("),
        ('```json\n[{"time": "2023-02-13", "load": 5}]\n```', "```json"),
    ],
)
def test_what_cannot_be_read_is_quoted_and_not_blamed_on_the_download(tmp_path, text, quote):
    message = refusal(write(tmp_path, text))
    assert quote in message and "save it again" not in message


def test_a_header_is_no_title_although_rows_have_a_remark_beyond_it(tmp_path):
    rows = "".join(f"North,{time},{value},ok\n" for time, value in zip(TIMES, VALUES, strict=True))
    assert list(rollcast.read(write(tmp_path, f"site,when,kW\n{rows}"))) == ["North"]


def test_lists_and_binary_ids_in_parquet(tmp_path):
    table = pd.DataFrame({"meter": b"\xae\x01", "time": TIMES, "load": VALUES, "tags": [[1, 2]] * len(TIMES)})
    table.assign(details=[{"a": 1}] * len(TIMES)).to_parquet(tmp_path / "load.parquet")
    assert list(rollcast.read(tmp_path / "load.parquet")) == ["ae01"]


SECONDS = TIMES.as_unit("s").astype("int64")
STAMPS = {
    "dotnet": [f"/Date({second}000)/" for second in SECONDS],
    "unix": SECONDS.tolist(),
    "unix ms": (1000 * SECONDS).tolist(),
    "unix text": SECONDS.astype(str).tolist(),
    "serial": (SECONDS / 86400 + 25569).tolist(),
    "packed": TIMES.strftime("%Y%m%d%H%M").tolist(),
    "packed number": TIMES.strftime("%Y%m%d%H%M").astype("int64").tolist(),
    "dotted": TIMES.strftime("%d.%m.%Y %H:%M").tolist(),
    "words": TIMES.strftime("%b %d, %Y %I:%M %p").tolist(),
}


@pytest.mark.parametrize("form", STAMPS)
@pytest.mark.parametrize("layout", ["csv", "json", "xml", "xlsx", "parquet", "db"])
def test_a_form_of_stamp_works_in_every_layout(tmp_path, form, layout):
    table = pd.DataFrame({"timestamp": STAMPS[form], "load": VALUES})
    source = tmp_path / f"load.{layout}"
    if layout == "db":
        with closing(sqlite3.connect(source)) as connection:
            table.to_sql("readings", connection, index=False)
        source = f"sqlite:///{source}"
    else:
        writers = {
            "json": lambda: table.to_json(source, orient="records"),
            "xml": lambda: table.to_xml(source, index=False, parser="etree"),
        }
        writers.get(
            layout,
            lambda: getattr(table, "to_excel" if layout == "xlsx" else f"to_{layout}")(source, index=False),
        )()
    load = rollcast.read(source, timezone="UTC").squeeze()
    np.testing.assert_allclose(load, VALUES)
    assert load.index[0] == pd.Timestamp(TIMES[0], tz="UTC")
