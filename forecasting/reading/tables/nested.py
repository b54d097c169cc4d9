"""Finding the tables in a JSON or XML document, however deep they lie.

All records (objects that stand for a row) are first collected by the path of keys that leads to them. The lists whose
records have a time become tables. Each row also gets the fields of the objects around it that say whose it is, such
as a meter's id. These outer fields are the record's *context*. The rules are this project's own heuristics.

For example, ``{"meters": [{"id": "A", "data": [{"time": ..., "kwh": 5}]}]}`` has a list at the path ``("meters",)`` and
one at ``("meters", "data")``. The second becomes a table with the columns ``time``, ``kwh`` and ``meters.id``. The
records of all meters share that path, so they count as one list.

A test such as ``name in vocabulary.TIME`` asks whether a field's name has that meaning, in any of several languages.
`is_timestamp` tells whether a value is a written date, and `is_time` also accepts a number that looks like Unix time.
`Fields` is a dict of a record's scalars (values that are neither lists nor objects). A `Table` holds named columns
(`Cells`, an array each) and a number for each row that messages cite.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from forecasting.errors import MAX_HINT_CHARACTERS, InputError, suggest
from forecasting.reading import limits
from forecasting.reading.sources.content import File
from forecasting.reading.spec import Layout
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.date_text import is_time_of_day, is_timestamp
from forecasting.reading.tables.documents import too_deep_error
from forecasting.reading.tables.header import is_numeric_time
from forecasting.reading.tables.record_shapes import Fields, KeyPath, flatten_record, is_time
from forecasting.reading.tables.table import Cells, NoDataError, Table, check_cell_count, make_column_names
from forecasting.wording import make_printable

_LIST_NAME_COLUMN = "part"
"""The column that says which list a row came from, in a table that joins several."""
_MAX_QUOTED_CHARACTERS = 160
_MAX_LISTS_COMPARED = 200
"""Each list is compared with at most so many others, since comparing all pairs would be slow for thousands."""
_MAX_SAMPLE_RECORDS = 1000
"""A list, or a field of the context, is judged by so many of its first records."""


@dataclass
class _RecordList:
    """The records at one path of a document. The three lists have an item for each record.

    Attributes
    ----------
    rows
        The record's own scalar fields.
    contexts
        The scalar fields of the records that hold it. Records with the same parent share one dict.
    line_numbers
        The line on which the top-level value that holds it starts.
    """

    rows: list[Fields] = field(default_factory=list)
    contexts: list[Fields] = field(default_factory=list)
    line_numbers: list[int] = field(default_factory=list)


_ListsByPath = dict[KeyPath, _RecordList]


def find_document_tables(values: Iterable[tuple[int, Any]], file: File, layout: Layout) -> list[Table]:
    """Return the tables in a document. Lists whose records have the same fields make one table.

    Parameters
    ----------
    values
        A pair (line number, value) for each top-level value. Only JSON Lines has more than one.
    layout
        The user's settings. Its ``sheet`` is the dotted path of the lists to read, or any one key in that path.

    Raises
    ------
    InputError
        If ``sheet`` names no list of readings. It is a `NoDataError` if the document has no such list at all.
    """
    lists, value_count = _collect_records(values, file.name)
    paths = _find_lists_of_readings(lists, layout.time)
    if not paths:
        raise NoDataError(
            f"{file.name} has no records with a time that can be read and a value. {_quote_first_record(lists)}"
            "Write times like 2024-01-31 13:00. If it is a service's error message, fetch the data again."
        )
    if layout.sheet is not None:
        paths = _select_lists(paths, layout.sheet, file.name)

    lists_by_fields: dict[frozenset[str], _ListsByPath] = {}
    for path in paths:
        field_names = frozenset(lists[path].rows[0])
        lists_by_fields.setdefault(field_names, {})[path] = lists[path]
    return [
        _build_table(
            similar_lists, file, is_json_lines=value_count > 1, is_one_of_many=len(lists_by_fields) > 1
        )
        for similar_lists in lists_by_fields.values()
    ]


def _collect_records(values: Iterable[tuple[int, Any]], file_name: str) -> tuple[_ListsByPath, int]:
    """Walk a document. Return its records by their path, and the number of its top-level values."""
    lists: _ListsByPath = defaultdict(_RecordList)

    def visit(record: Any, path: KeyPath, context: Fields, line_number: int) -> None:
        """Add a record to the list at `path`, and visit the records inside it."""
        if len(path) > limits.DOCUMENT_DEPTH:
            raise too_deep_error(file_name)
        fields: Fields = {}
        # This puts the record's plain values into `fields`, and gives the lists in it as (relative path, records).
        inner_lists = list(flatten_record(record, (), fields, limits.DOCUMENT_DEPTH - len(path), file_name))
        if fields:
            record_list = lists[path]
            record_list.rows.append(fields)
            record_list.contexts.append(context)
            record_list.line_numbers.append(line_number)
        if not inner_lists:
            return

        # The fields are handed down under their list's name, as in "meters.id".
        inner_context = context | {".".join([*path[-1:], name]): value for name, value in fields.items()}
        for inner_path, inner_records in inner_lists:
            for inner_record in inner_records:
                visit(inner_record, (*path, *inner_path), inner_context, line_number)

    value_count = 0
    for line_number, value in values:
        visit(value, (), {}, line_number)
        value_count += 1
    return lists, value_count


def _quote_first_record(lists: _ListsByPath) -> str:
    """Return a sentence that quotes the first record of the longest list, or "" if there is none."""
    rows = max((record_list.rows for record_list in lists.values()), key=len, default=[])
    return make_printable(f"One of them is {str(rows[0])[:_MAX_QUOTED_CHARACTERS]}.") + " " if rows else ""


def _find_lists_of_readings(lists: _ListsByPath, time_names: Collection[str]) -> list[KeyPath]:
    """Return the paths of the lists that have times and values, except those that another such list supersedes."""
    timed_paths = [
        path for path, record_list in lists.items() if _has_times_and_values(record_list, time_names)
    ]
    compared_paths = timed_paths[:_MAX_LISTS_COMPARED]
    return [
        path
        for path in timed_paths
        if not any(
            _supersedes(other_path, path, lists) for other_path in compared_paths if other_path != path
        )
    ]


def _supersedes(other_path: KeyPath, path: KeyPath, lists: _ListsByPath) -> bool:
    """Tell whether the list at `other_path` has the readings, so that the one at `path` is no table of its own.

    The other list wins in three cases:

    1. It lies inside this list, and is at least as long: the hours within a list of days are the readings.
    2. It lies around this list, and is longer: a few dated remarks within the readings are no table.
    3. It is longer, and this list has a single record, such as a summary of the request.
    """
    row_count = len(lists[path].rows)
    other_row_count = len(lists[other_path].rows)
    other_is_inside = other_path[: len(path)] == path
    if other_is_inside:
        return other_row_count >= row_count
    other_is_outside = path[: len(other_path)] == other_path
    return other_row_count > row_count and (other_is_outside or row_count == 1)


def _has_times_and_values(record_list: _RecordList, time_names: Collection[str]) -> bool:
    """Tell whether a list looks like readings.

    Some record must have several fields. The first record must have a date or one of the user's `time_names`, or else
    an hour while its context has the date, as in ``{"date": "2024-01-31", "hours": [{"hour": 1, "kwh": 5}]}``.
    """
    if not any(len(row) > 1 for row in record_list.rows[:_MAX_SAMPLE_RECORDS]):
        return False
    first_row = record_list.rows[0]
    if _has_date(first_row) or any(name in time_names for name in first_row):
        return True
    has_hour = any(name in vocabulary.HOUR or is_time_of_day(value) for name, value in first_row.items())
    return has_hour and _has_date(record_list.contexts[0])


def _has_date(fields: Fields) -> bool:
    """Tell whether some field is a date, is Unix time under a name for a time, or is named as a year."""
    return any(
        is_timestamp(value)
        or (name in vocabulary.TIME and is_time(value))
        or name in vocabulary.YEAR
        or is_numeric_time(name, cell_to_text(value), ())
        for name, value in fields.items()
    )


def _select_lists(paths: list[KeyPath], wanted_list: str, file_name: str) -> list[KeyPath]:
    """Return the paths that the user means by `wanted_list`, or raise `InputError` if there is none."""
    selected = [path for path in paths if wanted_list in (_dotted_name(path), *path)]
    if not selected:
        hint = suggest(wanted_list, [_dotted_name(path) for path in paths])[:MAX_HINT_CHARACTERS]
        raise InputError(f"{file_name} has no list {wanted_list!r}. {hint}")
    return selected


def _dotted_name(path: KeyPath) -> str:
    return ".".join(filter(None, path))


def _build_table(lists: _ListsByPath, file: File, is_json_lines: bool, is_one_of_many: bool) -> Table:
    """Make one table of lists whose records have the same fields. If there are several, a column tells them apart.

    `is_one_of_many` says that the document has other tables too. This one is then named after its list, and is
    optional, which means that it is skipped if it holds no load. Messages locate a row by its line in JSON Lines, and
    else by its number among the records.
    """
    rows = [row for record_list in lists.values() for row in record_list.rows]
    contexts = [context for record_list in lists.values() for context in record_list.contexts]
    field_names = list(dict.fromkeys(name for row in rows for name in row))
    context_names = _choose_context_fields(contexts, field_names, needs_date=not _has_date(rows[0]))
    check_cell_count(len(rows) * (len(field_names) + len(context_names)), file.name)

    columns = {name: _values_to_cells([row.get(name) for row in rows]) for name in field_names}
    for name in context_names:
        # "meters.unit" becomes "unit". The parent stays if the short name is taken or says too little: "meters.id".
        *parents, short_name = name.split(".")
        needs_parent = short_name in columns or vocabulary.to_plain_words(short_name) in ("id", "name")
        column_name = ".".join([*parents[-1:], short_name]) if needs_parent else short_name
        columns[column_name] = _values_to_cells([context.get(name) for context in contexts])
    if len(lists) > 1:
        columns[_LIST_NAME_COLUMN] = _label_rows_by_list(lists)

    if is_json_lines:
        line_numbers = np.array([line for record_list in lists.values() for line in record_list.line_numbers])
    else:
        line_numbers = np.arange(1, len(rows) + 1)
    first_path = next(iter(lists))
    return Table(
        name=f"{file.name}, list {_dotted_name(first_path)!r}" if is_one_of_many else file.name,
        # `make_column_names` tidies the names, and makes them distinct.
        columns=dict(zip(make_column_names(columns), columns.values(), strict=True)),
        line_numbers=line_numbers,
        is_optional=file.is_optional or is_one_of_many,
        line_noun="line" if is_json_lines else "record",
    )


def _choose_context_fields(contexts: list[Fields], field_names: list[str], needs_date: bool) -> list[str]:
    """Return the names of the context's fields that are worth a column.

    `field_names` are the records' own fields, which are not added again. `needs_date` says that the records have only
    an hour, and must take their date from the context.
    """
    # Records with the same parent share one dict, so its identity finds the distinct parents.
    distinct_contexts = list({id(context): context for context in contexts}.values())
    sample = distinct_contexts[:_MAX_SAMPLE_RECORDS]
    names = dict.fromkeys(name for context in distinct_contexts for name in context)
    return [
        name
        for name in names
        if name not in field_names
        and _describes_records(name, [context.get(name) for context in sample], needs_date)
    ]


def _describes_records(name: str, values: list[Any], needs_date: bool) -> bool:
    """Tell whether a field around the records says whose they are, their unit, or the date that they lack.

    Counts, API keys and the like do not, and are left behind. `values` are the field's values in the different parents.
    A name such as ``meter``, ``id`` or ``unit`` is enough.
    """
    short_name = name.rpartition(".")[2]
    first_value = values[0]
    # An id of ten digits may look like Unix time, so the name overrules the value.
    if is_time(first_value) and short_name not in vocabulary.IDENTIFIER:
        return needs_date
    if (
        short_name in vocabulary.SERIES
        or short_name in vocabulary.IDENTIFIER
        or short_name in vocabulary.UNIT_COLUMN
    ):
        return True
    # Under any other name, text that differs from parent to parent probably names their series.
    is_text = isinstance(first_value, str) and not first_value[:1].isdigit()
    return is_text and len(set(values)) > 1


def _label_rows_by_list(lists: _ListsByPath) -> np.ndarray:
    """Return for each row the name of its list, which is the list's path without the keys that all paths have.

    The lists at ``("zones", "north", "data")`` and ``("zones", "south", "data")`` are named ``north`` and ``south``.
    """
    common_keys = set.intersection(*map(set, lists))
    names = [".".join(key for key in path if key and key not in common_keys) for path in lists]
    row_counts = [len(record_list.rows) for record_list in lists.values()]
    return np.repeat(np.array(names, dtype=object), row_counts)


def _values_to_cells(values: list[Any]) -> Cells:
    """Make a column of numbers if all values are numbers or null, and else a column of objects.

    Booleans become text, so that a flag is not read as a measurement of 0 or 1.
    """
    types = set(map(type, values))
    if types == {int}:
        return np.array(values, dtype=np.int64)
    if types & {int, float} and types <= {int, float, type(None)}:
        return np.array(values, dtype=np.float64)
    return np.array([str(value) if isinstance(value, bool) else value for value in values], dtype=object)
