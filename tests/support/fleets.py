"""Made-up fleets, and the ways in which operators store them."""

import sys

import pandas as pd

import rollcast
from tests.support.synthetic import make_series

ZONE = "Europe/Lisbon"


def wide_fleet(count=6, days=30, start="2021-03-10"):
    """Across a clock change, with sizes that differ."""
    loads = (make_series(days, start=start, seed=k, zone=ZONE).values for k in range(count))
    columns = {f"m{k}": (load * (k + 1) / 10).round(2) for k, load in enumerate(loads)}
    return pd.DataFrame(columns).rename_axis("time")


def long_of(wide):
    return (
        wide.reset_index()
        .melt("time", var_name="meter", value_name="load")
        .dropna()[["meter", "time", "load"]]
    )


def as_text(rows):
    """The cells of `rows` as text. Each distinct stamp is formatted once, since pandas takes 25 µs for one."""
    stamps = rows.select_dtypes("datetimetz").columns
    return rows.astype(dict.fromkeys(stamps, "category")).astype(str)


def in_slices(monkeypatch, cells=4000, partition=4):
    """Make small data count as big."""
    monkeypatch.setattr("forecasting.reading.limits.SLICE_CELLS", cells)
    monkeypatch.setattr("forecasting.reading.slices.cutting._FILE_CELLS", 20)
    monkeypatch.setattr("forecasting.fleet.partitions.PARTITION_SERIES", partition)


SLICED = [
    sys.executable,
    "-c",
    "import sys; from forecasting.reading import limits; from forecasting.fleet import partitions;"
    "from rollcast import cli;"
    "limits.SLICE_CELLS, partitions.PARTITION_SERIES = 6000, 3; sys.exit(cli.main())",
]
"""The command, with small data counting as big."""


def write_fleet(home):
    """Write `fleet.toml` and its data, and give its backtest's forecasts as one process makes them."""
    long_of(wide_fleet(9, 22)).to_parquet(home / "fleet.parquet", row_group_size=1000)
    study = 'models = ["paced"]\ndata.source = "fleet.parquet"\nmodel.paced = { use = "%s:Paced", window = "14d" }'
    (home / "fleet.toml").write_text(study % "tests.support.paced_model")
    expected = rollcast.backtest(home / "fleet.toml").forecasts()
    (home / "fleet.toml").write_text(study % "paced_model")
    return expected
