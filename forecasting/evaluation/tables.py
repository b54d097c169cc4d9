"""Build the tables of a backtest, which `docs/results.md` describes, without holding all its series in memory.

A look-ahead twin is a variant of a model that reads future data on purpose, and a causal model is one that does not. A
sweep runs a model with several values of one setting. The *main* models, stored as ``headline_models``, are those that
the main tables show, which leaves out most variants from sweeps. A fleet is a study of many series.

The horizon is the span that each forecast covers, and a lead is a length of time from its start, such as ``1d``. A
study may set ``headline_lead``, to score each forecast only that far ahead. A period is a range of dates that the study
names.

Each series arrives as a `ScoredForecasts`: the actual load beside every model's forecasts. `PointScores` averages their
errors by *grouping*, such as by month, or ``all`` for the whole test period. It gives *wide* tables (one metric, a
column for each model) and *long* ones (a row for each group and model, a column for each metric).
"""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from forecasting.evaluation import comparisons
from forecasting.evaluation.fleet_scores import FleetScores
from forecasting.evaluation.forecasts import ForecastLabel, ScoredForecasts
from forecasting.evaluation.level_scores import LevelScores
from forecasting.evaluation.point_scores import PointScores, mask_periods
from forecasting.evaluation.settings import PublishedFigures, TableSettings
from forecasting.evaluation.significance import MIN_SHARE_SCORED, FriedmanTest, diebold_mariano
from forecasting.evaluation.warning_scores import WarningScores
from forecasting.files import safe_file_name
from forecasting.network.tree import Tree
from forecasting.settings import DAY_MINUTES

_FAILURE_COLUMNS = ["series", "model", "origin", "reason", "fits", "lost"]
_TABLE_PREFIXES = {
    "date": "daily",
    "week": "weekly",
    "month": "monthly",
    "hour": "hour",
    "weekday": "weekday",
    "step": "step",
}
"""How the names of each grouping's tables start, as in ``daily_mape``."""
_CAUSAL_ONLY_TABLES = {"ranking", "diebold_mariano", "friedman", "wins", "series_wins", "lookahead"}
"""The tables whose column ``model`` never holds a twin, so that they need no column ``lookahead``."""
_OPTIONAL_TABLES = (
    "periods",
    "leads",
    "intervals",
    "yearly_intervals",
    "step_intervals",
    "day_intervals",
    "calibration",
    "peaks",
    "peak_intervals",
    "yearly_pinball",
    "daily_pinball",
    "lookahead",
    "published",
    "weather",
    "skipped",
    "total",
    "series_wins",
    "suspects",
    "lasting_changes",
    "suggested_events",
    "events",
    "unused_inputs",
    "fallbacks",
    "with_suspects",
    "hierarchy",
    "levels",
    "warnings",
    "lead_warnings",
    "reliability",
)
"""The tables that only some runs have. A fitted model's table can't take these names in any run."""
_SAFE_FILE_NAME = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)$)[a-z][a-z0-9_]{0,40}")
"""A short name in lower case that is not one of the device names of Windows."""


class InputUse(NamedTuple):
    """A record that a model read an input, which is a covariate such as temperature.

    `kind` says how the input was known. For example, ``as issued`` is a weather forecast as it stood at the time, and
    ``observed`` is a measurement that stood in for a forecast, which flatters the scores.
    """

    model: str
    input: str
    kind: str
    is_weather: bool


class TableBuilder:
    """Collects the scores of a run's series, and makes its tables from them.

    Call `add` with each series, or `merge` with the builders of other workers, and then call `finish`. In every table,
    the twins come after the causal models.

    Parameters
    ----------
    labels : sequence of ForecastLabel
        The name of every model and variant in the run. A variant is named like ``ffnn@strategy=direct``. Its
        ``base_name`` is the part before the @, and ``is_headline`` is true for a name without one.
    named_models : collection of str
        The models that the study names. A variant from a sweep is ranked only if it is named, or if the run lacks the
        model that it varies. Otherwise the best of a sweep would be chosen with hindsight, on the test period.
    settings : TableSettings
        The study's `[tables]`.
    published : PublishedFigures, optional
        A paper's figures, to set beside the run's.
    ranks_across_series : bool
        Rank the models by `FleetScores`, which no single series can decide.
    scores_means : bool
        Whether the forecasts are expected values. The squared error, which those minimise, then ranks the models.
    alert : float
        The chance of passing a rating (a limit on the load) from which a forecast counts as a warning.
    """

    def __init__(
        self,
        labels: Sequence[ForecastLabel],
        named_models: Collection[str],
        settings: TableSettings,
        published: PublishedFigures | None,
        ranks_across_series: bool = False,
        scores_means: bool = False,
        alert: float = 1.0,
    ) -> None:
        self._labels = labels
        self._settings = settings
        self._published = published
        # Without this, the metric that the tables show first ranks the models.
        self._rank_by = settings.rank_by or ("rmse" if scores_means else None)

        names = [label.name for label in labels]
        self._main_labels = [
            label
            for label in labels
            if label.is_headline or label.name in named_models or label.base_name not in names
        ]
        self._causal_models = [label.name for label in self._main_labels if not label.is_lookahead]

        self._scores = PointScores(names, settings)
        self._friedman = FriedmanTest()
        self._fleet_scores: FleetScores | None = None
        if ranks_across_series:
            self._fleet_scores = FleetScores(self._causal_models, self._rank_by or "mae")
        self._level_scores = LevelScores([label.name for label in self._main_labels])
        self._warning_scores = WarningScores(alert)
        self._failures: list[pd.DataFrame] = []
        # The tables with which fitted models describe themselves, such as their coefficients, by title.
        self._details: dict[str, list[pd.DataFrame]] = {}
        # The tables of suspect readings, of level shifts and of fallback forecasts, by name.
        self._checks: dict[str, list[pd.DataFrame]] = {}
        # The significance tests allow for errors that are correlated over this many days.
        self._horizon_days = 1

    def add(self, scored: ScoredForecasts) -> None:
        """Add one series."""
        self._scores.add(scored)
        self._warning_scores.add(scored)
        if scored.failures:
            self._failures.append(_with_series_column(scored.series, scored.failures))
        for title, rows in scored.details.items():
            if rows:
                self._details.setdefault(title, []).append(_with_series_column(scored.series, rows))
        for name, table in scored.checks.items():
            if len(table):
                self._checks.setdefault(name, []).append(_with_series_column(scored.series, table))

        scored = scored.within_lead(self._settings.headline_lead)
        absolute_errors = {model: scored.row_losses(model, "mae") for model in self._causal_models}
        periods = {"all": np.ones(scored.n_rows, bool), **mask_periods(scored, self._settings)}
        self._friedman.add(absolute_errors, periods)
        self._level_scores.add(scored)
        if self._fleet_scores:
            self._fleet_scores.add(scored)

        horizon_minutes = np.max(scored.rows.step, initial=0) * scored.step_minutes
        self._horizon_days = max(self._horizon_days, round(horizon_minutes / DAY_MINUTES))

    def compact(self) -> "TableBuilder":
        """Join the series' frames into one for each table, which is cheaper to send from a worker. Return self."""
        for frames in (self._failures, *self._details.values(), *self._checks.values()):
            if frames:
                frames[:] = [_concat_with_text_times(frames)]
        return self

    def merge(self, other: "TableBuilder") -> None:
        """Add all the series that another builder of the same run has collected."""
        self._scores.merge(other._scores)
        self._friedman.merge(other._friedman)
        self._level_scores.merge(other._level_scores)
        self._warning_scores.merge(other._warning_scores)
        if self._fleet_scores and other._fleet_scores:
            self._fleet_scores.merge(other._fleet_scores)
        self._failures += other._failures
        for title, frames in other._details.items():
            self._details.setdefault(title, []).extend(frames)
        for name, frames in other._checks.items():
            self._checks.setdefault(name, []).extend(frames)
        self._horizon_days = max(self._horizon_days, other._horizon_days)

    def finish(
        self, input_uses: Collection[InputUse], tree: Tree | None = None
    ) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        """Make the tables, given the inputs that the models read, and the `tree` of any hierarchy.

        Returns
        -------
        tables : dict
            Every table by the name of its file. No table's index carries any meaning.
        scoring : dict
            The entry ``scoring`` of `run.json`, which says how the tables were made. ``metric`` is the error that they
            show first, and ``ranked_by`` the one that ranks. ``observed`` counts the forecast values that have an
            actual load, and ``not_positive`` those of them that MAPE leaves out. ``sweeps`` and ``details`` say what
            each table with a generated name holds.
        """
        # Percentage errors (MAPE) mislead where the load comes near zero.
        metric = "mae" if self._scores.near_zero.mape_misleads else "mape"
        long_tables = self._build_score_tables() | self._build_comparison_tables(metric)
        long_tables |= self._warning_scores.build_tables()
        if tree:
            ranked_models = long_tables["ranking"].model
            long_tables |= self._level_scores.build_tables(tree, partial(self._rank_on_series, ranked_models))
        tables = {name: _with_model_conditions(table, input_uses) for name, table in long_tables.items()}
        for name in tables.keys() & _CAUSAL_ONLY_TABLES:
            del tables[name]["lookahead"]
        tables |= self._build_wide_tables()

        failures = pd.concat(self._failures) if self._failures else pd.DataFrame()
        tables["failures"] = failures.reindex(columns=_FAILURE_COLUMNS)
        for name, frames in self._checks.items():
            tables[name] = _concat_with_text_times(frames)
        if self._fleet_scores:
            tables["total"] = self._fleet_scores.total_load()

        sweeps = {}
        # Each sweep has a table of MAPE, and one of MAE too if that is the metric shown first.
        for sweep_metric in dict.fromkeys(("mape", metric)):
            yearly_scores = self._yearly_scores(sweep_metric)
            for setting, table in comparisons.tabulate_sweeps(yearly_scores, self._labels).items():
                name = _choose_table_name(f"{setting}_{sweep_metric}", taken=tables)
                tables[name] = _with_model_conditions(table, input_uses)
                sweeps[name] = {"setting": setting, "metric": sweep_metric}

        detail_titles = {}
        for title, frames in self._details.items():
            name = _choose_table_name(title, taken={*tables, *_OPTIONAL_TABLES})
            tables[name] = pd.concat(frames)
            detail_titles[name] = title

        scoring = {
            "ranked_by": self._rank_by or metric,
            "metric": metric,
            "headline_models": [label.name for label in self._main_labels],
            "observed": self._scores.near_zero.n_observed,
            "not_positive": self._scores.near_zero.n_not_positive,
            "sweeps": sweeps,
            "details": detail_titles,
        }
        return tables, scoring

    def _build_wide_tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of one metric, with a row for each year, month or the like and a column for each model."""
        tables = {}
        for metric in ("mape", "mae"):
            tables[f"yearly_{metric}"] = self._yearly_scores(metric)
            for by, prefix in _TABLE_PREFIXES.items():
                tables[f"{prefix}_{metric}"] = self._scores.wide_table(by, metric)
        if self._overall_scores("pinball").notna().any():
            tables["yearly_pinball"] = self._yearly_scores("pinball")
            tables["daily_pinball"] = self._scores.wide_table("date", "pinball")
        for metric in ("r2", "tracking_signal"):
            tables[f"monthly_{metric}"] = self._scores.wide_table("month", metric)
        return {name: table.reset_index(allow_duplicates=True) for name, table in tables.items()}

    def _build_score_tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables that have rows for each model and a column for each metric."""
        summary = self._scores.long_table("all").drop(columns="all")
        tables = {"summary": summary, "series": self._scores.long_table("series")}
        # This table also scores the readings that look faulty. It is kept only if there are any.
        with_suspects = self._scores.long_table("with_suspects").drop(columns="with_suspects")
        if with_suspects.scored.sum() > summary.scored.sum():
            tables["with_suspects"] = with_suspects
        if self._settings.periods:
            tables["periods"] = self._scores.long_table("period")
        if self._settings.leads:
            tables["leads"] = self._scores.long_table("lead")
        return tables | self._scores.quantile_scores.build_tables()

    def _build_comparison_tables(self, metric: str) -> dict[str, pd.DataFrame]:
        """Return the tables that compare the models. `metric` ranks them, unless the study names another."""
        ranked_by = self._rank_by or metric
        scores = self._overall_scores(ranked_by)
        daily_losses = self._scores.wide_table("date", "mse" if ranked_by == "rmse" else ranked_by)
        overall = self._scores.long_table("all").rename(columns={"all": "period"})

        # A model that lacks many forecasts is not ranked, since it was scored on other days than the rest.
        row_counts = overall.set_index("model").scored
        well_scored = scores[row_counts >= MIN_SHARE_SCORED * row_counts.max()].dropna().index
        ranked_models = [model for model in self._causal_models if model in well_scored]
        ranked_scores = scores[ranked_models].sort_values(kind="stable")

        optional_tables = {}
        tested_losses = daily_losses
        # With many series, scores relative to the other models replace the plain ones in the ranking and its tests.
        if self._fleet_scores and len(ranked_scores) > 1:
            series_wins = self._fleet_scores.rank(ranked_scores.index)
            optional_tables["series_wins"] = series_wins
            ranked_scores = series_wins.set_index("model")[self._fleet_scores.score_name]
            tested_losses = self._fleet_scores.daily_losses()

        pair_tests = diebold_mariano(tested_losses[ranked_scores.index], self._horizon_days)
        # These compete in the table "wins". If the study names none that can, all ranked models do.
        contestants = [
            model
            for model in well_scored
            if model in self._settings.wins and not ForecastLabel(model).is_lookahead
        ]
        by_period = overall
        if self._settings.periods:
            by_period = pd.concat([overall, self._scores.long_table("period")])
        tables = {
            "ranking": comparisons.rank_models(ranked_scores, tested_losses, pair_tests, self._horizon_days),
            "diebold_mariano": pair_tests,
            "friedman": self._friedman.build_table(),
            "wins": comparisons.count_days_won(daily_losses[contestants or ranked_scores.index]),
            "improvement": comparisons.compare_pairs(by_period, self._main_labels),
        }

        optional_tables["lookahead"] = comparisons.compare_with_twins(
            self._overall_scores(metric), self._main_labels
        )
        if self._published:
            run_mape = self._mape_of_every_period()
            optional_tables["published"] = comparisons.compare_with_published(self._published, run_mape)
        return tables | {name: table for name, table in optional_tables.items() if len(table)}

    def _rank_on_series(self, models: Sequence[str], series_names: Collection[str]) -> pd.Series:
        """Return the error of each of `models` on these series, as a multiple of the best one's."""
        if not self._fleet_scores or not len(models):
            return pd.Series(dtype=float)
        return self._fleet_scores.rank(models, series_names).set_index("model")[self._fleet_scores.score_name]

    def _overall_scores(self, metric: str) -> pd.Series:
        """Return each model's score over the whole test period."""
        return self._scores.wide_table("all", metric).iloc[0].rename(metric)

    def _yearly_scores(self, metric: str) -> pd.DataFrame:
        """Return a column for each model, with a row for each year and a last row ``all``."""
        return pd.concat([self._scores.wide_table(by, metric) for by in ("year", "all")]).rename_axis("year")

    def _mape_of_every_period(self) -> pd.DataFrame:
        """Return the MAPE in each period that a published figure may name. Of two with one name, the first counts.

        A user may name a period ``2012``, for example, and it then takes the place of that year.
        """
        groupings = ("all", "period", "lead", "year", "month", "date")
        mape = pd.concat([self._scores.wide_table(by, "mape") for by in groupings])
        return mape[~mape.index.duplicated()]


def _with_series_column(series: str, rows: list[dict[str, Any]] | pd.DataFrame) -> pd.DataFrame:
    """Return `rows` as a frame whose first column holds the name of their series."""
    frame = pd.DataFrame(rows).drop(columns="series", errors="ignore")
    frame.insert(0, "series", series)
    return frame


def _concat_with_text_times(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate `frames`, with their times as the text of a CSV file, since each series may have its own zone."""
    converted = []
    for frame in frames:
        time_columns = [name for name, dtype in frame.dtypes.items() if dtype.kind == "M"]
        converted.append(frame.astype(dict.fromkeys(time_columns, str)))
    return pd.concat(converted)


def _with_model_conditions(table: pd.DataFrame, input_uses: Collection[InputUse]) -> pd.DataFrame:
    """Add columns that say whether each row's model looks ahead and which inputs it had, and put the twins last."""
    observed_inputs: Mapping[str, set[str]] = defaultdict(set)
    weather_kinds: Mapping[str, set[str]] = defaultdict(set)
    for use in input_uses:
        if use.kind == "observed":
            observed_inputs[use.model].add(use.input)
        if use.is_weather:
            weather_kinds[use.model].add(use.kind)

    table = table.assign(
        lookahead=[ForecastLabel(model).is_lookahead for model in table.model],
        observed_inputs=[", ".join(sorted(observed_inputs[model])) for model in table.model],
        weather=[", ".join(sorted(weather_kinds[model])) or "none" for model in table.model],
    )
    return table.sort_values("lookahead", kind="stable")


def _choose_table_name(name: str, taken: Collection[str]) -> str:
    """Return `name` if it is free and safe for a file, and otherwise a safe name that is derived from it.

    The derived name ends in a hash of `name`, which keeps it apart from the other tables' names.
    """
    if _SAFE_FILE_NAME.fullmatch(name) and name not in taken:
        return name
    return safe_file_name(name)
