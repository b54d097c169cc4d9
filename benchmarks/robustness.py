"""`auto` on the raw load of 24 areas of EIA-930, beside `auto` on the same with its labelled faults blanked.

Forecasts are a day ahead from midnight in 2019, and both sides are scored on the hours without a label. The labels
are those of Ruggles, Farnham et al., Scientific Data 7, 155 (2020). Give another year as the argument.
"""

import logging
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

import rollcast

STUDY = {"models": ["auto"], "intervals": {"levels": []}}


def compare(folder: Path, year: str, area: str, zone: str) -> dict[str, float]:
    """One area's two MAPEs, and the share of its good hours that the screen hid."""
    logging.disable(logging.WARNING)
    load, faults = (
        pd.read_parquet(folder / f"{name}.parquet").query("area == @area", local_dict={"area": area})
        for name in ("load", "faults")
    )
    raw = load.set_index("time").load.astype(float).tz_convert(zone)[:year]
    blanked = raw.mask(raw.index.isin(faults.time))
    good, found = blanked[year].dropna(), {}
    for name, series in (("blanked", blanked), ("raw", raw)):
        run = rollcast.backtest(STUDY, series, start=f"{year}-01-01", end=f"{year}-12-31")
        rows = run.forecasts().set_index("time").reindex(good.index)
        found[name] = 100 * (rows.forecast / good - 1).abs().mean(skipna=False)
    return found | {
        "raw over blanked": found["raw"] / found["blanked"],
        "good hours hidden %": 100 * rows.actual.isna().mean(),
    }


def main(year: str = "2019") -> None:
    """Print a row for each area, and the worst of each column."""
    folder = Path(os.environ.get("ROLLCAST_DATA", ""), "eia930")
    if not folder.is_dir():
        print("This needs EIA's load in the folder eia930 under ROLLCAST_DATA, and is skipped.")
        return
    zones = pd.read_csv(folder / "zones.csv")
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(partial(compare, folder, year), zones.area, zones.timezone), zones.area)
    print(f"MAPE % of auto in {year}, on the hours without a label")
    print(pd.concat([table, table.agg(["mean", "max"])]).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main(*sys.argv[1:])
