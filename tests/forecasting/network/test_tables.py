"""Reading a study's hierarchy and ratings."""

import numpy as np
import pandas as pd
import pytest

from forecasting.errors import InputError
from forecasting.network.tree import Tree
from forecasting.series.network_role import find_limits
from forecasting.study.loading import load_study


@pytest.fixture
def read(tmp_path):
    """Return a function that writes the tables it is given as files, and reads a study that names them."""

    def read_tables(tree=None, ratings=None, keys="", encoding="utf-8"):
        for name, key, text in (("tree", "hierarchy.parents", tree), ("ratings", "ratings.file", ratings)):
            if text is not None:
                (tmp_path / f"{name}.csv").write_text(text, encoding)
                keys += f'\n{key} = "{name}.csv"'
        (tmp_path / "study.toml").write_text(f'data.source = "load.csv"\n{keys}')
        return load_study(tmp_path / "study.toml").read_network()

    return read_tables


def limits_at(tables, name, *times):
    return np.array(find_limits(tables.ratings_of(name), np.array(times, "datetime64[m]"))).tolist()


def test_a_tree_may_be_unbalanced_and_have_several_tops():
    tree = Tree({"a": "F", "F": "top", "b": "top", "c": "other"})
    assert tree.depths == {"top": 0, "F": 1, "a": 2, "b": 1, "other": 0, "c": 1}
    assert tree.leaves == ["a", "b", "c"]
    assert tree.keep(["a"]).parents == {"a": "F", "F": "top"}


def test_a_tree_may_be_deeper_than_recursion_allows():
    assert Tree({str(depth + 1): str(depth) for depth in range(5000)}).depths["5000"] == 5000


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("series,parent\n007,F 1\nF 1,Süd\nSüd,\n", "utf-8"),
        ("Parent;Meter\r\nF 1;007\r\nSüd; F 1\r\n", "utf-8-sig"),
        ("series\tparent\tnote\n007\tF 1\tnew\n007\tF 1\tagain\n\nF 1\tSüd\t\n", "utf-16"),
    ],
)
def test_a_tree_is_read_as_spreadsheets_write_it(read, text, encoding):
    assert read(tree=text, encoding=encoding).tree.parents == {"007": "F 1", "F 1": "Süd"}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"tree": "series,parent\na,b\nb,c\nc,b\n"}, "tree.csv: the parents form a cycle: 'b' -> 'c' -> 'b'"),
        ({"keys": 'hierarchy.parents = { a = "a" }'}, "cycle: 'a' -> 'a'"),
        ({"tree": "series,parent\na,F1\na,F2\n"}, "line 3.*has the parent 'F1' on an earlier line"),
        ({"tree": "series,feeder\na,F1\n"}, "tree.csv.*parent"),
        ({"ratings": "series,upper\na,high\n"}, "line 2.*'high' is not a limit"),
        ({"ratings": 'series,upper\na,"1,200"\n'}, "line 2.*thousands or decimals"),
        ({"ratings": "series,upper,lower\na,5,9\n"}, "line 2.*not below the upper limit"),
        ({"ratings": "series,upper,start\na,5,1/2/2024\n"}, "line 2.*the day or the month first"),
        ({"ratings": "series,upper,start\na,5,2024-02-30\n"}, "line 2.*not a date"),
        ({"ratings": "series,upper,start\na,5,2024-02-01T00:00Z\n"}, "line 2.*has a time zone"),
        ({"ratings": "series,upper,start,end\na,5,2024-02-01,2024-01-01\n"}, "line 2.*not after its start"),
        ({"ratings": "series,upper\na,5\na,6\n"}, "line 3.*other limits for the same dates"),
        (
            {"ratings": "series,lower\na,80\n", "keys": "ratings.upper = 50"},
            "ratings of 'a'.*not below the upper",
        ),
        ({"keys": "ratings.alert = 0.5"}, "no limit"),
        ({"tree": "series,parent\na,F1\n", "keys": 'point = "median"'}, "mean"),
    ],
)
def test_a_fault_is_named_with_its_place(read, tables, message):
    with pytest.raises(InputError, match=message):
        read(**tables)


def test_an_unknown_name_gets_its_line_and_a_suggestion(read):
    tables = read(tree="series,parent\nmeter 1,F1\nmetre 2,F1\n", ratings="series,upper\nF1,5\n")
    with pytest.raises(InputError, match=r"line 3: the data has no series 'metre 2'.*meter 2"):
        tables.check_names({"meter 1", "meter 2"})


def test_the_rating_that_starts_last_counts_until_its_end(read):
    tables = read(ratings="series,upper,lower,start,end\na,80,,2024-06-01,2024-09-01\na,100,-5,,\n")
    times = ("2024-05-31T23:30", "2024-06-01T00:00", "2024-08-31T23:30", "2024-09-01T00:00")
    assert limits_at(tables, "a", *times) == [[100, 80, 80, 100], [-5] * 4]


def test_seasons_that_name_their_last_day_leave_no_day_unrated(read):
    tables = read(ratings="series;upper;start;end\na;1,5;2024-01-01;2024-03-31\na;2,5;2024-04-01;\n")
    assert limits_at(tables, "a", "2024-03-31T12:00", "2024-04-01T00:00")[0] == [1.5, 2.5]


def test_a_day_between_two_deratings_has_the_usual_rating(read):
    tables = read(
        ratings="series,upper,start,end\na,9,,\na,1,2024-02-19,2024-02-20\na,1,2024-02-21,2024-02-22\n"
    )
    assert limits_at(tables, "a", "2024-02-19", "2024-02-20", "2024-02-21")[0] == [1, 9, 1]


def test_both_tables_may_be_sheets_of_one_workbook(read, tmp_path):
    with pd.ExcelWriter(tmp_path / "network.xlsx") as workbook:
        pd.DataFrame({"series": [101], "parent": [1]}).to_excel(workbook, sheet_name="tree", index=False)
        rating = {"series": [1], "upper": [9.5], "start": [pd.Timestamp("2024-06-01")]}
        pd.DataFrame(rating).to_excel(workbook, sheet_name="ratings", index=False)
    tables = read(keys='hierarchy.parents = "network.xlsx"\nratings.file = "network.xlsx"')
    assert tables.tree.parents == read(keys="hierarchy.parents.101 = 1").tree.parents == {"101": "1"}
    np.testing.assert_array_equal(limits_at(tables, "1", "2024-05-31", "2024-06-01")[0], [np.nan, 9.5])


def test_a_column_that_may_be_misspelt_is_reported(read, caplog):
    read(ratings="series,upper,lowr\na,9,1\n")
    assert "'lowr' has no effect" in caplog.text


@pytest.mark.parametrize(
    "start", ["2024-06-13T07:30", "13.6.2024 07:30", "6/13/24 7:30 AM", "13 Jun 2024 07:30"]
)
def test_a_start_may_be_written_in_any_way_that_leaves_no_doubt(read, start):
    (rating,) = read(ratings=f"series,upper,start\na,5,{start}\n").ratings["a"]
    assert rating.start == pd.Timestamp("2024-06-13 07:30")


def test_a_single_number_applies_to_every_series_without_a_limit_of_its_own(read):
    tables = read(ratings="series,upper\na,7\n", keys="ratings.upper = 9\nratings.lower = 0")
    assert [limits_at(tables, name, "2024-01-01") for name in "ab"] == [[[7], [0]], [[9], [0]]]
