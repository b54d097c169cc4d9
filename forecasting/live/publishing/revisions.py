"""Keeping in a new revision whatever the revision before has and tonight's run lacks.

A forecast is named by its *origin*, the time at which it starts, and publishing that origin again adds a *revision*. It
takes the place of the one before in ``latest.csv`` and in the database, so it must not have less. What is kept is
always one model's whole forecast of one series. A *manifest* is the stored description of a published forecast, and an
*owed* series is one that was forecast lately and has not retired.
"""

from dataclasses import dataclass

import pandas as pd

from forecasting.evaluation.forecasts import RATING_COLUMNS
from forecasting.live.night import Night
from forecasting.live.owed import OwedSeries
from forecasting.live.publishing.changes import index_values
from forecasting.store.manifest import ForecastManifest
from forecasting.store.parquet import convert_timezone

_PAIR_COLUMNS = ["series", "model"]


@dataclass(frozen=True)
class KeptForecasts:
    """The part of a published revision that goes into the next one.

    Attributes
    ----------
    manifest : ForecastManifest
        The manifest of the published revision.
    rows : pandas.DataFrame
        The rows of its ``forecast.parquet`` to keep. There is at least one.
    peaks : pandas.DataFrame, optional
        All rows of its ``peaks.csv``, which forecasts each day's highest load, if it has that file.
    """

    manifest: ForecastManifest
    rows: pd.DataFrame
    peaks: pd.DataFrame | None

    @property
    def pairs(self) -> pd.MultiIndex:
        """The series and the model of each forecast that is kept."""
        return _index_by_pair(self.rows).unique()

    def merge_into_forecast(self, new_rows: pd.DataFrame) -> pd.DataFrame:
        """Return `new_rows` with the kept forecasts in place of their own, in the columns of `new_rows`."""
        return self._replace_pairs(new_rows, convert_timezone(self.rows, str(new_rows.time.dt.tz)))

    def merge_into_peaks(self, new_peaks: pd.DataFrame | None) -> pd.DataFrame | None:
        """Return `new_peaks` with the peaks of the kept forecasts in place of their own."""
        if self.peaks is None:
            return new_peaks
        kept_peaks = self.peaks[_index_by_pair(self.peaks).isin(self.pairs)]
        return kept_peaks if new_peaks is None else self._replace_pairs(new_peaks, kept_peaks)

    def _replace_pairs(self, new_rows: pd.DataFrame, kept_rows: pd.DataFrame) -> pd.DataFrame:
        is_replaced = _index_by_pair(new_rows).isin(self.pairs)
        return pd.concat([new_rows[~is_replaced], kept_rows.reindex(columns=new_rows.columns)])


def find_kept_forecasts(night: Night, owed: OwedSeries, new_rows: pd.DataFrame) -> KeptForecasts | None:
    """Return the published forecasts from `owed.origin` that `new_rows` would lose or spoil, or None if there are none.

    A model's published forecast of a series is kept in three cases:

    - `new_rows` has no forecast of that model and series.
    - The new forecast lacks a value that the published one has, as after a failed fit.
    - The series' data now ends earlier than it did, and the study is unchanged.

    In a hierarchy, that model's forecasts of all series under the same top are kept with it.

    Nothing is kept that the user asked to lose: with ``--reissue``, by retiring a series, or by taking a model out of
    the study.
    """
    if night.request.reissue:
        return None
    published = night.archive.read_last_forecast(until=owed.origin, since=owed.origin)
    if published is None:
        return None
    manifest, published_rows = published
    has_same_setup = night.has_same_setup(manifest)

    pairs = _index_by_pair(published_rows)
    owed_names = [name for name in published_rows.series.unique() if name in owed]
    is_wanted = published_rows.series.isin(owed_names)
    lacks_forecast = ~pairs.isin(_index_by_pair(new_rows))
    lacks_value = pairs.isin(_find_lost_values(published_rows, new_rows))
    would_be_worse = lacks_forecast | lacks_value
    if has_same_setup:
        shortened_names = [name for name in owed_names if owed.has_lost_readings(name)]
        would_be_worse |= published_rows.series.isin(shortened_names).to_numpy()
    else:
        is_wanted &= published_rows.model.isin(night.request.spec.lineup.shown)

    is_kept = is_wanted & would_be_worse
    if has_same_setup and night.fleet.hierarchy:
        # The forecasts under one top add up only if they come from the same run.
        tops = published_rows.series.map(night.fleet.hierarchy.tree.find_top)
        is_kept = is_wanted & is_kept.groupby([tops, published_rows.model]).transform("any")

    kept_rows = published_rows[is_kept]
    if kept_rows.empty:
        return None
    return KeptForecasts(manifest, kept_rows, night.archive.peaks(manifest))


def _find_lost_values(published_rows: pd.DataFrame, new_rows: pd.DataFrame) -> pd.MultiIndex:
    """Return the series and the model of each new row that is empty where the published row has a value."""
    # A rating that the user has taken out is no loss. A chance is lost only together with the quantiles.
    new_values = index_values(new_rows).drop(columns=RATING_COLUMNS, errors="ignore")
    published, new = index_values(published_rows).align(new_values, join="inner")
    has_lost_value = (published.notna() & new.isna()).any(axis=1)
    return new.index[has_lost_value].droplevel("time")


def _index_by_pair(rows: pd.DataFrame) -> pd.MultiIndex:
    return pd.MultiIndex.from_frame(rows[_PAIR_COLUMNS])
