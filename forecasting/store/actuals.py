"""The actual load that a nightly folder keeps, for the times that it has forecast.

Each *partition*, or group of series, has a file under ``scores/_recent/`` with its recent forecasts and the load that
followed. When a forecast grows too old for that file, its actual load moves to ``scores/_actuals/MONTH/``.

A row of actual load has the ``series``, the ``time`` in UTC, the ``actual`` value, and ``seen``. That is the origin of
the newest forecast at the run which last changed the value, by which a database is sent only what is new. The value is
NaN if a reading was later found suspect.
"""

import re
from collections.abc import Collection, Iterator

import pandas as pd

from forecasting.store.folder import Folder
from forecasting.store.parquet import read_parquet, to_parquet

_ACTUALS_FOLDER = "scores/_actuals"
_KEYS = ["series", "time"]
_FILE = re.compile(r"(?:_actuals/(?P<month>\d{4}-\d\d)|_recent)/(?P<partition>\d+)\.parquet")


def take_actuals(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a row of actual load for each series and time of some forecast `rows` that has had a reading."""
    rows = rows.reindex(columns=[*_KEYS, "actual", "seen"])
    # An earlier release did not record when it saw a reading.
    rows["seen"] = pd.to_datetime(rows.seen, utc=True)
    rows = rows[rows.actual.notna() | rows.seen.notna()].sort_values(
        "seen", kind="stable", na_position="first"
    )
    return rows.assign(time=rows.time.dt.tz_convert("UTC")).drop_duplicates(_KEYS, keep="last")


def keep_actuals(folder: Folder, partition: int, rows: pd.DataFrame) -> None:
    """Add the actual load of forecast `rows`, which are leaving the recent ones, to the files of their months."""
    actuals = take_actuals(rows)
    for month, new_rows in actuals.groupby(actuals.time.dt.tz_localize(None).dt.to_period("M")):
        name = f"{_ACTUALS_FOLDER}/{month}/{partition:05}.parquet"
        stored = read_parquet(folder, name)
        merged = pd.concat([stored.rows, new_rows]) if stored else new_rows
        folder.write(name, to_parquet([merged.drop_duplicates(_KEYS, keep="last").sort_values(_KEYS)]))


def iter_actuals(
    folder: Folder, series: Collection[str] | None = None, seen_since: pd.Timestamp | None = None
) -> Iterator[pd.DataFrame]:
    """Yield the actual load of each partition, of all series or of those named, and with `seen_since` only the newer.

    In that case only the files of the last months are read. Files that can't be read are passed over.
    """
    first_month = "" if seen_since is None else f"{seen_since - pd.DateOffset(months=2):%Y-%m}"
    names_by_partition: dict[str, list[str]] = {}
    for name in sorted(folder.list_files("scores")):
        match = _FILE.fullmatch(name)
        if match and (match["month"] is None or match["month"] >= first_month):
            names_by_partition.setdefault(match["partition"], []).append(f"scores/{name}")
    for names in names_by_partition.values():
        contents = [read_parquet(folder, name, series, columns=[*_KEYS, "actual", "seen"]) for name in names]
        parts = [take_actuals(content.rows) for content in contents if content]
        if parts:
            rows = pd.concat(parts).drop_duplicates(_KEYS, keep="last")
            yield rows if seen_since is None else rows[rows.seen >= seen_since]
