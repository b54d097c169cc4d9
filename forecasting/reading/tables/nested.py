"""Find the tables in a document: the lists of records that have a time, each row with the fields around it."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from forecasting.errors import InputError, suggest
from forecasting.reading import limits
from forecasting.reading.sources.files import File
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.documents import too_deep
from forecasting.reading.tables.spellings import is_clock, is_stamp, text_of
from forecasting.reading.tables.table import Cells, NoDataError, Table, check_cells, column_names

Path = tuple[str, ...]
Fields = dict[str, Any]
_EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d+)?")
_PART = "part"


@dataclass
class _Found:
    """The records at one path, each with the fields of those that hold it, and its line."""

    rows: list[Fields] = field(default_factory=list)
    around: list[Fields] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)


def from_document(values: Iterable[tuple[int, Any]], file: File, wanted: str | None) -> list[Table]:
    """The tables in a document's top `values`, each given with its line. `wanted` names one list of records."""
    found: dict[Path, _Found] = {}

    def visit(record: Any, path: Path, around: Fields, line: int) -> None:
        if len(path) > limits.DOCUMENT_DEPTH:
            raise too_deep(file.name)
        own: Fields = {}
        lists = list(_flatten(record, (), own, limits.DOCUMENT_DEPTH - len(path), file.name))
        if own:
            here = found.get(path) or found.setdefault(path, _Found())
            here.rows.append(own)
            here.around.append(around)
            here.lines.append(line)
        if lists:
            around = around | {".".join([*path[-1:], name]): value for name, value in own.items()}
        for name, records in lists:
            for one in records:
                visit(one, (*path, *name), around, line)

    count = 0
    for count, (line, value) in enumerate(values, 1):  # noqa: B007
        visit(value, (), {}, line)
    timed = [path for path, here in found.items() if _is_timed(here)]
    # Of a list and one inside it, the inner one has the readings, unless it is only a few remarks.
    paths = [
        path
        for path in timed
        if not any(_outweighs(other, path, found) for other in timed[:200] if other != path)
    ]
    if not paths:
        raise NoDataError(
            f"{file.name} has no records with a time and a value. If it is a service's error message, fetch the "
            "data again."
        )
    if wanted is not None:
        names = [".".join(filter(None, path)) for path in paths]
        paths = [path for path, name in zip(paths, names, strict=True) if wanted in (name, *path)]
        if not paths:
            raise InputError(f"{file.name} has no list {wanted!r}. {suggest(wanted, names)[:400]}")
    alike: dict[frozenset[str], list[Path]] = {}
    for path in paths:
        alike.setdefault(frozenset(found[path].rows[0]), []).append(path)
    return [
        _table({path: found[path] for path in some}, file, count > 1, len(alike) > 1)
        for some in alike.values()
    ]


def _outweighs(other: Path, path: Path, found: dict[Path, _Found]) -> bool:
    more, fewer = len(found[other].rows), len(found[path].rows)
    if other[: len(path)] == path:
        return more >= fewer
    return more > fewer and (path[: len(other)] == other or fewer == 1)


def _flatten(
    node: Any, name: Path, own: Fields, room: int, file: str
) -> Iterator[tuple[Path, Iterable[Any]]]:
    """Put a record's plain fields into `own` under their dotted names, and give the lists of records in it."""
    if room < 0:
        raise too_deep(file)
    if not isinstance(node, dict | list):
        own[".".join(name) or "value"] = node
    elif (records := _records(node)) is not None:
        yield name or ("",), records
    elif isinstance(node, list):
        own |= {
            f"{'.'.join(name) or 'column'} {at}": cell for at, cell in enumerate(node, 1) if _is_plain(cell)
        }
    else:
        columns = _columns(node)
        if columns:
            yield name or ("",), _zipped(columns)
        for key, value in node.items():
            if _is_plain(value):
                own[".".join((*name, key)) if name else key] = value
            elif key not in columns:
                yield from _flatten(_titled(value, node), (*name, key), own, room - 1, file)


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _is_time(value: Any) -> bool:
    return _is_plain(value) and (is_stamp(value) or bool(_EPOCH.fullmatch(text_of(value))))


def _records(node: dict[str, Any] | list[Any]) -> Iterable[Any] | None:
    """The records that a list holds, or an object whose keys are times or row numbers."""
    if isinstance(node, list):
        if node[1:] and isinstance(names := node[0], list) and all(isinstance(name, str) for name in names):
            node = node if any(map(_is_time, names)) else _titled(node[1:], {"columns": names})
        return None if all(map(_is_plain, node)) else [_paired(one) for one in node if not _is_plain(one)]
    first = next(iter(node), "")
    if first[:1].isdigit() and _is_time(first):
        return (
            {"time": key} | (one if isinstance(one, dict) else {"value": one}) for key, one in node.items()
        )
    return node.values() if first == "0" and isinstance(node[first], dict) else None


def _paired(record: Any) -> Any:
    """A bare row that starts with a time, with names."""
    if isinstance(record, list) and record and _is_time(record[0]):
        names = ["value"] if len(record) == 2 else [f"column {at + 1}" for at in range(1, len(record))]
        return dict(zip(["time", *names], record, strict=True))
    return record


def _titled(rows: Any, parent: Fields) -> Any:
    """Bare rows as records, if their names are beside them, as pandas writes them."""
    if not (isinstance(rows, list) and rows and all(isinstance(row, list) for row in rows)):
        return rows
    names, index = parent.get("columns"), parent.get("index")
    if not isinstance(names, list):
        return rows
    if isinstance(index, list) and len(index) == len(rows) and _is_time(index[0]):
        names, rows = ["time", *names], [[time, *row] for time, row in zip(index, rows, strict=True)]
    titles = column_names(name if _is_plain(name) else "" for name in names)
    return [dict(zip(titles, row, strict=False)) for row in rows]


def _columns(node: Fields) -> dict[str, dict[Any, Any]]:
    """The fields that are the columns of one table, by row: lists beside one of times, or objects with like keys."""
    columns = {}
    # A chart's data: beside the times, a list of objects with a name and the values.
    charted = [
        one for some in node.values() if isinstance(some, list) for one in some[:200] if isinstance(one, dict)
    ]
    named = {one["name"]: one.get("data") for one in charted if isinstance(one.get("name"), str)}
    for name, value in (named | node).items():
        if isinstance(value, list):
            value = dict(enumerate(value)) if value and _is_plain(value[0]) else {}
        elif not (isinstance(value, dict) and next(iter(value), "")[:1].isdigit()):
            continue
        if value and all(map(_is_plain, value.values())):
            columns[name] = value
    if by_time := {name: cells for name, cells in columns.items() if _is_time(next(iter(cells)))}:
        return by_time | {"time": {key: key for cells in by_time.values() for key in cells}}
    longest = max(
        (cells for cells in columns.values() if _is_time(next(iter(cells.values())))), key=len, default={}
    )
    # A column that is a little short must not vanish, but a short list is something else.
    columns = {name: cells for name, cells in columns.items() if longest and 2 * len(cells) > len(longest)}
    return columns if len(columns) > 1 else {}


def _zipped(columns: dict[str, dict[Any, Any]]) -> Iterator[Fields]:
    keys = dict.fromkeys(key for cells in columns.values() for key in cells)
    check_cells(len(keys) * len(columns), "The document")
    return ({name: cells.get(key) for name, cells in columns.items()} for key in keys)


def _has_time(fields: Fields) -> bool:
    return any(
        is_stamp(value) or (name in vocabulary.TIME and _is_time(value)) or name in vocabulary.DATE_PARTS[0]
        for name, value in fields.items()
    )


def _is_timed(here: _Found) -> bool:
    """Whether they have a time of their own, or an hour of the day that is named around them."""
    first = here.rows[0]
    has_hour = any(name in vocabulary.HOUR or is_clock(value) for name, value in first.items())
    has_values = any(len(row) > 1 for row in here.rows[:1000])
    return has_values and (_has_time(first) or (has_hour and _has_time(here.around[0])))


def _table(lists: dict[Path, _Found], file: File, by_line: bool, is_one_of_many: bool) -> Table:
    """Lists of like records as one table, in which a column tells them apart."""
    rows = [row for here in lists.values() for row in here.rows]
    around = [fields for here in lists.values() for fields in here.around]
    names = list(dict.fromkeys(name for row in rows for name in row))
    shared = list({id(fields): fields for fields in around}.values())
    needs_date = not _has_time(rows[0])
    outer = [
        name
        for name in dict.fromkeys(name for fields in shared for name in fields)
        if name not in names and _describes(name, [fields.get(name) for fields in shared[:1000]], needs_date)
    ]
    check_cells(len(rows) * (len(names) + len(outer)), file.name)
    columns = {name: _cells([row.get(name) for row in rows]) for name in names}
    for name in outer:
        *path, short = name.split(".")
        is_vague = short in columns or vocabulary.plain(short) in ("id", "name")
        columns[".".join([*path[-1:], short]) if is_vague else short] = _cells(
            [fields.get(name) for fields in around]
        )
    if len(lists) > 1:
        common = set.intersection(*map(set, lists))
        parts = [".".join(key for key in path if key and key not in common) for path in lists]
        columns[_PART] = np.repeat(np.array(parts, dtype=object), [len(here.rows) for here in lists.values()])
    lines = [line for here in lists.values() for line in here.lines] if by_line else range(1, len(rows) + 1)
    where = ".".join(filter(None, next(iter(lists))))
    return Table(
        f"{file.name}, list {where!r}" if is_one_of_many else file.name,
        dict(zip(column_names(columns), columns.values(), strict=True)),
        np.array(lines),
        file.optional or is_one_of_many,
        counted="line" if by_line else "record",
    )


def _describes(name: str, values: list[Any], needs_date: bool) -> bool:
    """Whether a field around the records says whose or when they are. Counts, keys and the like are left behind."""
    short, first = name.rpartition(".")[2], values[0]
    if _is_time(first) and short not in vocabulary.IDENTIFIER:
        return needs_date
    is_named = any(
        short in kind for kind in (vocabulary.SERIES, vocabulary.IDENTIFIER, vocabulary.UNIT_COLUMN)
    )
    return is_named or (isinstance(first, str) and not first[:1].isdigit() and len(set(values)) > 1)


def _cells(values: list[Any]) -> Cells:
    kinds = set(map(type, values))
    if kinds & {int, float} and kinds <= {int, float, type(None)}:
        return np.array(values, dtype=np.int64 if kinds == {int} else np.float64)
    return np.array([str(value) if isinstance(value, bool) else value for value in values], dtype=object)
