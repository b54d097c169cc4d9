"""JSON and XML of any publisher: their shapes, their limits, and the ways in which people save them."""

import codecs
import json
import socket

import pandas as pd
import pytest

from forecasting.errors import InputError
from forecasting.reading import limits
from tests.support import provider_files
from tests.support.load_files import (
    assert_same,
    csv_lines,
    random_load,
    read,
    read_one,
    repair_counts,
    rising_load,
    write,
)

LOAD = rising_load("2021-10-30", zone="Europe/Paris")
FRAME = LOAD.rename_axis("time").to_frame("load").assign(temp=5.5)
UTC = FRAME.tz_convert("UTC")
EPOCHS = [int(t.timestamp()) for t in LOAD.index]
SHAPES = {
    "records": provider_files.records(LOAD),
    "wrapped": {
        "status": "ok",
        "total": 97,
        "made": "2021-12-01",
        "result": {"rows": provider_files.records(LOAD)},
    },
    "nested": [
        {"span": {"end": str(t + pd.Timedelta("1h")), "start": str(t)}, "use": {"kWh": v}}
        for t, v in LOAD.items()
    ],
    "text": [{"ts": str(t), "value": str(v), "ok": True, "note": None} for t, v in LOAD.items()],
    "columns": {"latitude": 48.8, "hourly": {"time": EPOCHS, "load": LOAD.tolist()}},
    "pairs": {
        "meta": {"created": EPOCHS[0]},
        "series": [[1000 * t, v] for t, v in zip(EPOCHS, LOAD, strict=True)],
    },
    "chart": {
        "unix_seconds": EPOCHS,
        "types": [{"name": name, "data": LOAD.tolist()} for name in ("Solar", "Load")],
    },
    "bare pairs": [[str(t), v] for t, v in LOAD.items()],
    "rows under names": [["time", "load"], *([str(t), v] for t, v in LOAD.items())],
    "by time": {str(t): v for t, v in LOAD.items()},
    "by day": {
        "days": [
            {"date": str(day), "rows": provider_files.records(own)}
            for day, own in LOAD.groupby(LOAD.index.date)
        ]
    },
    "with remarks": [
        one | {"flags": [{"at": one["time"], "code": 3}] * (at == 5)}
        for at, one in enumerate(provider_files.records(LOAD))
    ],
    **{
        f"pandas {orient} {number}": json.loads(frame.to_json(orient=orient, date_format="iso"))
        for orient in ("columns", "index", "split", "table")
        for number, frame in enumerate([UTC, UTC.reset_index()])
    },
}


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes_of_json(tmp_path, shape):
    assert_same(read_one(write(tmp_path / "a", json.dumps(SHAPES[shape])), timezone="Europe/Paris"), LOAD)


@pytest.mark.parametrize(
    "day",
    [
        lambda values: {"values": values},
        lambda values: {"hours": [{"hour": at, "load": v} for at, v in enumerate(values, 1)]},
    ],
)
def test_a_record_for_each_day(tmp_path, day):
    days = [
        {"date": str(date)} | day(own.tolist())
        for date, own in rising_load().groupby(rising_load().index.date)
    ]
    assert_same(read_one(write(tmp_path / "a.json", json.dumps(days))), rising_load())


def readings(load):
    return [{"time": str(t), "kwh": v} for t, v in load.items()]


@pytest.mark.parametrize(
    "document",
    [
        {"meters": [{"id": "a", "readings": readings(LOAD)}, {"id": "=b", "readings": readings(-LOAD)}]},
        {"meters": {"a": {"readings": readings(LOAD)}, "=b": {"readings": readings(-LOAD)}}},
        {"a": readings(LOAD), "=b": readings(-LOAD), "forecast": readings(LOAD + 1)},
    ],
)
def test_each_list_of_readings_is_a_series(tmp_path, document):
    first, second = read(write(tmp_path / "a.json", json.dumps(document)))
    assert (first.name, second.name) == ("a", "=b")
    assert_same(second, -LOAD)


def test_a_list_is_chosen_as_a_sheet_is_and_a_field_by_its_last_name(tmp_path):
    rows = [{"time": str(t), "values": {"x": v, "z": 1.5}} for t, v in LOAD.items()]
    path = write(tmp_path / "a.json", json.dumps({"raw": readings(-LOAD), "checked": rows}))
    assert_same(read_one(path, sheet="checked", column="x"), LOAD)
    with pytest.raises(InputError, match="Did you mean 'checked'"):
        read(path, sheet="checkd")


SAVED = {
    "utf-8": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: codecs.BOM_UTF32_LE + text.encode("utf-32-le"),
    "code page": lambda text: text.encode("cp1252"),
    "declared": lambda text: text.replace("UTF-8", "ISO-8859-15").encode("iso-8859-15"),
    "declared and saved again": lambda text: text.replace("UTF-8", "ISO-8859-1").encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "empty lines": lambda text: ("\n \n" + text.replace("\n", "\n\n")).encode(),
    "one line": lambda text: text.replace("\n", "").encode(),
}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize(
    "make", [provider_files.json_records, provider_files.json_lines, provider_files.xml_records]
)
def test_saving_a_document_another_way_changes_nothing(tmp_path, make, saved):
    series = read_one(write(tmp_path / "a.txt", SAVED[saved](make(LOAD))))
    assert_same(series, LOAD)
    assert series.name == "Zürich"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (provider_files.json_records(LOAD)[:-40], r"a, line \d+, column \d+: the JSON is cut short"),
        (provider_files.json_lines(LOAD)[:-9], "a, line 97, column .* cut short"),
        (provider_files.xml_records(LOAD)[:-40], r"a, line 100, column \d+: the XML is cut short"),
        (provider_files.json_records(LOAD).replace("10003.25", '"1o"'), "a, record 3: '1o'"),
        (provider_files.json_lines(LOAD).replace("10003.25", '"1o"'), "a, line 3: '1o'"),
        ("// made today\n" + provider_files.json_records(LOAD), "line 1: '// made today' is not JSON"),
        ('{"error": "no such key", "code": 403}', "no records with a time"),
        ('[{"a": "\\ud800"}]', "half a character"),
        ("[" * 100_000, "nested more than 32 deep"),
        ('{"a":' * 40 + "1" + "}" * 40, "nested more than 32 deep"),
        ("<a>" * 100_000, "nested more than 32 deep"),
        ("<!DOCTYPE html><html><p>Sign in<br></html>", "web page"),
    ],
    ids=lambda text: text[-20:],
)
def test_a_bad_document_gets_its_place_and_a_remedy(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        read(write(tmp_path / "a", text))


def test_a_document_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "DOCUMENT_BYTES", 1000)
    with pytest.raises(InputError, match="Split it"):
        read(write(tmp_path / "a.xml", provider_files.xml_records(LOAD)))


def test_no_entity_is_expanded_and_nothing_is_fetched(tmp_path):
    secret = write(tmp_path / "secret", "10000.25")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.dtd"
        body = provider_files.xml_records(LOAD).partition("\n")[2]
        for doctype in (
            '[<!ENTITY a "10000.25">]',
            f'[<!ENTITY a SYSTEM "{secret.as_uri()}">]',
            f'[<!ENTITY % b SYSTEM "{url}"> %b;]',
            f'SYSTEM "{url}"',
        ):
            with pytest.raises(InputError, match="never expanded"):
                read(
                    write(tmp_path / "a.xml", f"<!DOCTYPE export {doctype}>{body.replace('10000.25', '&a;')}")
                )
        assert_same(read_one(write(tmp_path / "a.xml", f'<!DOCTYPE export SYSTEM "{url}">{body}')), LOAD)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_in_a_folder_documents_of_data_are_read_and_others_skipped(tmp_path):
    load = random_load()
    write(tmp_path / "a.csv", csv_lines(load[:48], "time,MW"))
    write(
        tmp_path / "manifest.json",
        json.dumps([{"date": "2021-01-11", "size": 5}, {"date": "2021-01-12", "size": 6}]),
    )
    write(tmp_path / "settings.json", '{"a": 1, // a comment\n}')
    assert repair_counts(read_one(tmp_path)) == {"files_passed_over": 2}
    write(tmp_path / "a.csv", csv_lines(load[:48]))
    later = write(
        tmp_path / "b.json", json.dumps([{"time": str(t), "load": v} for t, v in load[48:].items()])
    )
    assert_same(read_one(tmp_path), load)
    write(later, later.read_text()[:-9])
    with pytest.raises(InputError, match=r"b\.json, line 1.*cut short"):
        read(tmp_path)
