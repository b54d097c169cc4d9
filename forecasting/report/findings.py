"""Look up what a finished backtest found. The terminal, the page, the notes and the workbook all start from this.

A look-ahead twin is a variant of a model that reads future data on purpose, and a causal model is one that does not.
Only causal models are ranked. A sweep runs further variants of a model, with other values of one setting. A fleet is a
run of many series.

A forecast starts at its *origin*, and covers the *horizon*. Its *targets* are the steps of time in that span. A *lead*
is a length of time from the origin: the lead ``1d`` scores the first day of each forecast. The data that a forecast may
use ends a *gap* before the origin. An *input* is a covariate, such as temperature. MAPE and MAE are the mean absolute
errors in percent and in the load's unit, and the pinball loss is the error of quantiles.
"""

import math
from functools import cached_property

import pandas as pd

from forecasting.evaluation.forecasts import ForecastLabel
from forecasting.report.formatting import format_duration, format_number, join_sentences
from forecasting.settings import Duration
from forecasting.store.run import Run
from forecasting.wording import format_count, format_list


class Findings:
    """The ranking, the scores and the conditions of a finished backtest.

    Attributes
    ----------
    run : Run
        The backtest's folder. Its ``tables`` are the stored tables of scores, by name.
    record, study : dict
        The content of `run.json`, and the study's settings within it. ``record["series"]`` describes each series.
    metric : str
        The metric that the tables show first: ``mape``, or ``mae`` if load near zero would make MAPE mislead.
    metrics : tuple of str
        Both of those, with `metric` first.
    ranked_by : str
        The metric that ranks the models on one series. It is `metric`, unless the study asks for ``pinball``, or for
        means, which ``rmse`` ranks.
    ranking, summary : pandas.DataFrame
        The tables of these names, indexed by model. The first has each ranked model's ``score`` and p-values, best
        first. That score is `ranked_by`, or a fleet's relative error. The second has every metric of every model.
    series_wins : pandas.DataFrame, optional
        The table by which a fleet is ranked, indexed by model, or None with one series or one ranked model. Its first
        column is the *relative error*: the model's MAE or pinball loss as a multiple of the best model's, in a trimmed
        geometric mean over the series. ``series_won`` counts the series on which the model has the lowest error, out of
        ``series_scored``, and ``share`` is that in percent.
    causal_models, twins, models : list of str
        The causal models with the best first, the twins in the study's order, and both in one list. They leave out the
        variants from sweeps that the study does not name.
    best_model : str, optional
        The first model of the ranking, if any is ranked.
    step_minutes : int
        The shortest step of any series.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.record = run.record
        self.study = run.record["study"]
        self.step_minutes: int = min(series["step_minutes"] for series in self.record["series"])

        scoring = self.record["scoring"]
        self.ranked_by: str = scoring["ranked_by"]
        self.metric: str = scoring.get("metric", self.ranked_by)  # Older runs record only `ranked_by`.
        self.metrics = ("mape", "mae") if self.metric == "mape" else ("mae", "mape")

        self.ranking = run.tables["ranking"].set_index("model")
        self.summary = run.tables["summary"].set_index("model")
        series_wins = self.optional_table("series_wins")
        self.series_wins = None if series_wins is None else series_wins.set_index("model")

        # "headline_models" are those of the main tables. That list also has the unranked models, such as twins, but no
        # variants that the study does not name.
        names = dict.fromkeys([*self.ranking.index, *scoring["headline_models"]])
        self.causal_models = [name for name in names if not ForecastLabel(name).is_lookahead]
        self.twins = [name for name in names if ForecastLabel(name).is_lookahead]
        self.models = [*self.causal_models, *self.twins]
        self.best_model: str | None = next(iter(self.ranking.index), None)

    def optional_table(self, name: str) -> pd.DataFrame | None:
        """Return a table that only some runs have, such as ``suspects``, or None if this run lacks it.

        Fitted models can give tables of their own (``details``), such as their coefficients, under any name. If the
        table `name` is one of those, it has other columns than the caller expects, so this returns None.

        In a column ``input``, the rows about the load itself get an empty string, in place of the NaN that is read from
        a CSV file.
        """
        if name not in self.run.tables or name in self.record["scoring"]["details"]:
            return None
        table = self.run.tables[name]
        if "input" in table:
            return table.assign(input=table.input.astype("string").fillna(""))
        return table

    def scores_by(self, by: str, metric: str) -> pd.DataFrame:
        """Return `metric` with a row for each model, and a column for each ``period`` or ``lead``, as `by` says.

        A period is a range of dates that the study names. The run must have the table ``periods`` or ``leads``.
        """
        rows = self.run.tables[f"{by}s"]
        scores = rows.pivot(index="model", columns=by, values=metric).loc[self.models, rows[by].unique()]
        if by == "lead":
            scores = scores.rename(columns=format_duration)
        return scores.rename_axis(index=None, columns=None)

    def format_score(self, model: str) -> str:
        """Format a model's overall value of the metric that ranks, with a percent sign for MAPE."""
        score = self.summary.at[model, self.ranked_by]
        return f"{format_number(score, 2)}%" if self.ranked_by == "mape" else format_number(score)

    @property
    def score_name(self) -> str:
        """The short name of the metric that ranks, for use within a sentence."""
        return "pinball loss" if self.ranked_by == "pinball" else self.ranked_by.upper()

    @property
    def fleet_score_title(self) -> str:
        """The heading of a fleet's relative error. It rests on MAE even where MAPE would rank a single series."""
        return {"pinball": "Relative pinball", "rmse": "Relative RMSE"}.get(self.ranked_by, "Relative MAE")

    @property
    def margin_percent(self) -> float:
        """The percentage by which the best model's score is below that of the second best."""
        scores = self.ranking.score
        if len(scores) < 2 or scores.iloc[1] == 0:
            return 0.0
        return 100 * (1 - scores.iloc[0] / scores.iloc[1])

    @property
    def margin_p_value(self) -> float:
        """The p-value of the best model against the second best (Diebold-Mariano), or NaN if there is none."""
        return float(self.ranking.dm_p_value.iloc[1]) if len(self.ranking) > 1 else math.nan

    @cached_property
    def probabilistic_models(self) -> set[str]:
        """The models that have intervals or quantiles."""
        tables = (self.optional_table(name) for name in ("intervals", "calibration"))
        return {model for table in tables if table is not None for model in table.model}

    @cached_property
    def repairs(self) -> pd.DataFrame:
        """A row for each series and each kind of repair that was made when it was read."""
        rows = [
            {"series": series["name"], **repair}
            for series in self.record["series"]
            for repair in series["repairs"]
        ]
        return pd.DataFrame(rows, columns=["series", "kind", "count", "detail"])

    @property
    def has_means(self) -> bool:
        """True if the point forecasts are expected values, as they are with a hierarchy."""
        return self.study.get("point") == "mean" or bool(self.study.get("hierarchy"))

    @property
    def has_several_series(self) -> bool:
        return len(self.record["series"]) > 1

    @property
    def spans_several_years(self) -> bool:
        """True if the targets lie in more than one calendar year."""
        n_years = len(self.run.tables["yearly_mape"]) - 1  # The last row is "all".
        return n_years > 1

    @property
    def horizon_steps(self) -> int:
        """The number of steps in the horizon, on the series with the shortest step."""
        horizon = self.study["horizon"]
        if horizon == "step":  # The study forecasts one step ahead, however long that is.
            return 1
        return Duration(horizon).minutes // self.step_minutes

    def describe_scope(self) -> str:
        """Name what was scored, as in ``demand, 2014-07-01 to 2014-12-31, 184 origins``."""
        all_series = self.record["series"]
        name = (
            format_count(len(all_series), "series", "series")
            if len(all_series) > 1
            else all_series[0]["name"]
        )
        first_date, _, _ = min(series["first_target"] for series in all_series).partition("T")
        last_date, _, _ = max(series["last_target"] for series in all_series).partition("T")
        dates = first_date if first_date == last_date else f"{first_date} to {last_date}"
        n_origins = sum(series["origins"] for series in all_series)
        origins = format_count(n_origins, "origin")
        if self.has_several_series:
            origins += " (summed over the series)"
        return f"{name}, {dates}, {origins}"

    def list_conditions(self) -> dict[str, str]:
        """Return the backtest's conditions by their labels: the origins, the horizon, the gap and the inputs."""
        gap = self.study["gap"]
        return {
            "Origin (start of each forecast)": self._describe_origins(),
            "Horizon": format_duration(self.study["horizon"]),
            "Time from the end of the data to the origin": "none" if gap == "0d" else format_duration(gap),
            **({"Point forecast": "the expected value (mean)"} if self.has_means else {}),
            **self._list_inputs(),
        }

    def describe_conditions(self) -> str:
        """Return the backtest's conditions as one line."""
        return " ".join(f"{label}: {value}." for label, value in self.list_conditions().items())

    @property
    def has_fetched_weather(self) -> bool:
        """True if the study fetched weather from Open-Meteo, which must be credited wherever results are shown."""
        return bool(self.study["data"].get("weather"))

    def caption(self, whole_horizon: bool = False) -> str:
        """Return the caveats that belong beside every table of scores, or an empty string if there are none.

        A study can limit most scores to the start of each forecast, with ``tables.headline_lead``. Pass `whole_horizon`
        for a table to which that limit does not apply, such as the errors by step.
        """
        sentences = []
        if self.record["observed_inputs"]:
            sentences.append("Observed weather stood in for a forecast, so expect higher errors in live use.")
        if self.record.get("events_known") == "undated":
            sentences.append("Some events are undated, so nothing shows that they were known in time.")
        if self.record.get("pretrained"):
            names = format_list(self.record["pretrained"])
            sentences.append(
                f"The pretrained network behind {names} may have seen this load, if it is public."
            )
        headline_lead = self.study["tables"]["headline_lead"]
        if headline_lead and not whole_horizon:
            length = format_duration(headline_lead).removeprefix("1 ")
            sentences.append(f"Only the first {length} of the horizon is scored.")
        return join_sentences(*sentences)

    def _describe_origins(self) -> str:
        """Say when forecasts start, as in ``every day at 00:00``, ``every 6 hours`` or ``on Mon at 12:00``."""
        study = self.study
        # `every` is the time between origins, such as "6h", "1d" or "1mo". `on` holds weekdays as text, or days of the
        # month as numbers. `at` is a time of day such as "12:00:00", and applies only if `every` is a day or more.
        is_daily_or_rarer = study["every"].endswith(("d", "mo"))
        schedule = "every " + format_duration(study["every"]).removeprefix("1 ")
        if study.get("on"):
            days = format_list(day.title() if isinstance(day, str) else f"day {day}" for day in study["on"])
            schedule = f"on {days}" if is_daily_or_rarer else f"{schedule} on {days}"
        if is_daily_or_rarer:
            time_of_day = study["at"][: len("12:00")]
            schedule += f" at {time_of_day}"
        return schedule

    def _list_inputs(self) -> dict[str, str]:
        """Return the names of the inputs, under a label for each way in which the models knew them.

        There are three ways:

        - Observed: measurements stood in for a weather forecast, which flatters the scores.
        - As issued: the models got the forecast of the input that existed at each origin.
        - Known in advance: any other input whose ``availability`` is "ahead", such as a schedule.

        Inputs that are known only afterwards are not listed, since they say nothing about the time that is forecast.
        """
        observed = self.record["observed_inputs"]
        as_issued = [name for name, kind in self.record.get("input_kinds", {}).items() if kind == "as issued"]
        known_ahead = [
            name
            for name, settings in self.study["data"]["inputs"].items()
            if settings["availability"] == "ahead" and name not in as_issued
        ]
        names_by_label = {
            "Observed weather": observed,
            "Inputs as they were forecast at the time": as_issued,
            "Inputs known in advance": known_ahead,
        }
        inputs = {label: format_list(names) for label, names in names_by_label.items() if names}
        # "none" is said only if there are no inputs at all. Beside forecast weather, it would suggest missing data.
        if not inputs:
            return {"Observed weather": "none"}
        return inputs
