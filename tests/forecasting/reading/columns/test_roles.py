"""Finding the table, the load and the series; reading numbers."""

import numpy as np
import pandas as pd
import pytest

from forecasting.errors import InputError
from forecasting.reading.read import read_series
from forecasting.reading.spec import DataSpec
from tests.support.load_files import (
    assert_same,
    csv_lines,
    read,
    read_one,
    repair_counts,
    rising_load,
    write,
    xlsx,
)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("time,Day-ahead load forecast,Actual load", "{t},5,{v}"),
        ("time,temperature,price,MW", "{t},5,7,{v}"),
        ("time,solar,demand", "{t},5,{v}"),
        ("value,time", "{v},{t}"),
        ("time,load\n,MW", "{t},{v}"),
        ("time,load\n-----,-----", "{t},{v}"),
        ("time    load", "{t}    {v}"),
        ("", "{t},{v}"),
        ("time,load", "{t},{v} MW"),
        ("time,load,remark", '{t},{v},"two\nlines"'),
    ],
)
def test_the_load_is_found(tmp_path, header, row):
    assert_same(read_one(write(tmp_path / "a.csv", csv_lines(rising_load(), header, row=row))), rising_load())


def test_several_likely_columns_are_listed(tmp_path):
    path = write(
        tmp_path / "a.csv",
        csv_lines(rising_load(), "time,North (MW),South,temp,forecast", row="{t},{v},2,3,4"),
    )
    with pytest.raises(InputError, match=r"could be 'North \(MW\)', 'South'\. .*--column"):
        read(path)
    assert_same(read_one(path, column="north"), rising_load())
    assert [series.name for series in read(path, column="*")] == ["North (MW)", "South"]
    with pytest.raises(InputError, match="Did you mean 'South'"):
        read(path, column="Soth")


@pytest.mark.parametrize("header", ["time,load_forecast,measured", "time,LoadFcst,actual"])
def test_a_forecast_is_never_taken_for_the_load(tmp_path, header):
    with pytest.raises(InputError, match="only forecasts"):
        read(write(tmp_path / "a.csv", csv_lines(rising_load(), header, row="{t},{v},")))


@pytest.mark.parametrize(("label", "names"), [("unique_id", "ab"), ("feeder kind", "ab"), ("meter_id", "78")])
def test_a_long_file_gives_each_series(tmp_path, label, names):
    load = rising_load("2021-10-30", zone="Europe/Paris")
    row = f"{names[0]},{{t}},{{v}}\n{names[1]},{{t}},-{{v}}"
    path = write(tmp_path / "a.csv", csv_lines(load, f"{label},ds,y", row=row))
    first, second = read(path, timezone="Europe/Paris")
    assert first.name + second.name == names
    assert_same(first, load)
    assert_same(second, -load)
    assert_same(read_one(path, timezone="Europe/Paris", series=names[1]), -load)
    with pytest.raises(InputError, match="no series 'c'"):
        read(path, timezone="Europe/Paris", series="c")


def test_series_without_names_are_not_merged(tmp_path):
    with pytest.raises(InputError, match="series_column"):
        read(write(tmp_path / "a.csv", csv_lines(rising_load(), row="{t},{v}\n{t},7")))


LOAD = rising_load("2021-10-30", zone="Europe/Paris")


@pytest.mark.parametrize(
    "frame",
    [
        LOAD,
        LOAD.to_frame("load"),
        LOAD.astype("Float64").rename_axis("when").reset_index(name="MW"),
        pd.DataFrame({"unique_id": "a", "ds": LOAD.index, "y": LOAD.to_numpy()}),
        pd.DataFrame({"unique_id": 1, "ds": LOAD.index, "y": LOAD.to_numpy()}).set_index(["unique_id", "ds"]),
    ],
)
def test_pandas_objects_and_parquet(tmp_path, frame):
    before = frame.copy()
    (series,) = read_series(DataSpec(), frame)
    assert_same(series, LOAD)
    assert (series.timezone, series.holidays.country) == ("Europe/Paris", "FR")
    assert frame.equals(before)
    pd.DataFrame(frame).rename(columns=str).to_parquet(tmp_path / "a.csv")
    assert_same(read_one(tmp_path / "a.csv"), LOAD)


@pytest.mark.parametrize("frame", [pd.Series([1.0, 2.0]), pd.DataFrame(), [1, 2], LOAD[:1], LOAD * np.nan])
def test_unusable_pandas_objects(frame):
    with pytest.raises(InputError, match="data frame"):
        read_series(DataSpec(), frame)


def test_workbook_cells_of_dates_and_times(tmp_path):
    rows = [[None, t.date(), t.time(), v] for t, v in rising_load().items()]
    header = [None, "Date", "Time", "Load"]
    path = write(tmp_path / "a.xlsx", xlsx(early=[[], header, *rows[:48]], late=[header, *rows[48:]]))
    assert_same(read_one(path), rising_load())
    assert_same(read_one(path, sheet="late"), rising_load()[48:])
    with pytest.raises(InputError, match="Did you mean 'late'"):
        read(path, sheet="lat")


def with_values(tmp_path, cells, separator=";"):
    load = pd.Series(cells, rising_load().index[: len(cells)])
    return write(tmp_path / "a.csv", csv_lines(load, f"time{separator}load", row="{t}" + separator + "{v}"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.234,5", "12.103", "7"], [1234.5, 12103, 7]),
        (["1 234,5", "1\u202f000", "1'200"], [1234.5, 1000, 1200]),
        (["1,23,456.5", "1,200", "1e3"], [123456.5, 1200, 1000]),
        (["998", "1.002", "1.010"], [998, 1002, 1010]),
        (["0,998", "1,002", "1,010"], [0.998, 1.002, 1.01]),
        (["\u22125.5", "(6.5)", "7.5-"], [-5.5, -6.5, -7.5]),
        (["-600", "-999", "3"], [-600, -999, 3]),
    ],
)
def test_spellings_of_numbers(tmp_path, cells, expected):
    assert read_one(with_values(tmp_path, cells)).values.tolist() == expected


def test_numbers_that_could_be_thousands_are_refused(tmp_path):
    path = with_values(tmp_path, ["12.103", "11.883", "11.893"])
    with pytest.raises(InputError, match=r"line 2: '12.103'.*data.decimal"):
        read(path)
    assert read_one(path, decimal=",").values.iloc[0] == 12103
    assert read_one(path, decimal=".").values.iloc[0] == 12.103


@pytest.mark.parametrize("separator", ",;")
@pytest.mark.parametrize("mark", ["-", "N/A", "n/e", "NaN", "null", "#DIV/0!", "inf", "-9999", "?"])
def test_marks_of_a_missing_value(tmp_path, mark, separator):
    series = read_one(with_values(tmp_path, ["5", mark, "", "6"], separator))
    np.testing.assert_array_equal(series.values, [5, np.nan, np.nan, 6])
    assert repair_counts(series) == {"missing_marks": 1, "gaps": 2}


@pytest.mark.parametrize("cell", ["12O4", "1.2.3", "1,5", "5 kW"])
def test_a_cell_that_is_no_number_is_named(tmp_path, cell):
    with pytest.raises(InputError, match=rf"line 5: '{cell}'"):
        read(with_values(tmp_path, ["1.5 MW", "2.5", "3.5", cell, "4.5"]))


def test_a_number_split_by_the_separator_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3 has more cells than the header"):
        read(with_values(tmp_path, ["999", "1,002", "998"], ","))


def test_a_repeated_header_is_passed_but_another_one_is_refused(tmp_path):
    text = csv_lines(rising_load(), "time,load,temp", row="{t},{v},5")
    assert_same(read_one(write(tmp_path / "a.csv", [*text[:50], text[0], *text[50:]])), rising_load())
    with pytest.raises(InputError, match="line 51 starts a second table"):
        read(write(tmp_path / "a.csv", [*text[:50], "time,temp,load", *text[50:]]))


def test_a_stray_quotation_mark_swallows_no_rows(tmp_path):
    text = csv_lines(rising_load(), "time,load,remark", row="{t},{v},")
    text[10] += '"a'
    text[20] += 'b"'
    with pytest.raises(InputError, match="line 11: a quotation mark"):
        read(write(tmp_path / "a.csv", text))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Zählerstand", "cp1252"),
        ("Consommation réalisée", "cp1252"),
        ("Потребление электроэнергии", "cp1251"),
        ("Φορτίο συστήματος", "cp1253"),
        ("電力需要実績", "cp932"),
        ("Zatížení", "cp1250"),
        ("Zähler für Süd", "cp850"),
    ],
)
def test_names_in_a_code_page(tmp_path, name, encoding):
    path = write(tmp_path / "a.csv", csv_lines(rising_load(), f"time,{name}"), encoding)
    assert read_one(path).name == read_one(path, encoding=encoding).name == name


def test_an_empty_load_column_does_not_give_way_to_a_neighbour(tmp_path):
    with pytest.raises(InputError, match="'load' has no values"):
        read(write(tmp_path / "a.csv", csv_lines(rising_load(), "time,load,voltage", row="{t},-,{v}")))


def test_the_column_that_tells_rows_apart_names_the_series_and_empty_ones_are_reported(tmp_path):
    path = write(
        tmp_path / "a.csv", csv_lines(rising_load(), "country,meter,time,load", row="PT,a,{t},{v}\nPT,b,{t},")
    )
    series = read_one(path)
    assert (series.name, repair_counts(series)) == ("a", {"empty_series": 1})


def test_a_first_row_without_a_date_is_not_the_header(tmp_path):
    text = csv_lines(rising_load())
    text[1] = "oops,5"
    assert read_one(write(tmp_path / "a.csv", text)).name == "load"


def test_a_stray_byte_leaves_the_other_names_alone(tmp_path):
    text = "\n".join(csv_lines(rising_load(), "time,Zählergröße für Köln")).encode()
    assert read_one(write(tmp_path / "a.csv", text + b"\n\xa9 2021\n")).name == "Zählergröße für Köln"


@pytest.mark.parametrize("name", ["Süd", "Cádiz", "Bodø", "Setúbal", "Cefalù", "Produção", "Größe"])
def test_a_short_western_name_keeps_its_letters(tmp_path, name):
    text = csv_lines(rising_load(), "meter,time,load", row=name + ",{t},{v}")
    assert read_one(write(tmp_path / "a.csv", text, "cp1252")).name == name


@pytest.mark.parametrize("saved_as", ["iso-8859-2", "utf-8"])
def test_xml_is_read_in_the_code_page_that_it_declares_unless_it_was_saved_anew(tmp_path, saved_as):
    row = "<row><time>{t}</time><meter>Łódź</meter><load>{v}</load></row>"
    rows = csv_lines(rising_load(), '<?xml version="1.0" encoding="ISO-8859-2"?><rows>', row=row)
    assert read_one(write(tmp_path / "a.xml", [*rows, "</rows>"], saved_as)).name == "Łódź"


def test_data_encoding_fixes_a_wrong_guess(tmp_path):
    path = write(tmp_path / "a.csv", csv_lines(rising_load(), "time,Zużycie energii"), "cp1250")
    assert_same(read_one(path), rising_load())
    assert read_one(path).name != read_one(path, encoding="cp1250").name == "Zużycie energii"


def test_a_long_file_cut_short_is_refused(tmp_path):
    text = "\n".join(csv_lines(rising_load(), "meter,time,load,temp", row="a,{t},{v},5\nb,{t},{v},5"))
    with pytest.raises(InputError, match="cut short"):
        read(write(tmp_path / "a.csv", text[:-7]))


def test_hours_under_an_unknown_name_do_not_become_series(tmp_path):
    path = write(tmp_path / "a.csv", csv_lines(rising_load(), "date,nr,load", "%Y-%m-%d,%H"))
    assert_same(read_one(path), rising_load())
    assert_same(read_one(path, time=["date", "nr"]), rising_load())
