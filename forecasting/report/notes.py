"""Describe a backtest and each of its tables, for `tables/notes.txt` and for the exported workbook.

These notes let someone read the CSV files without the documentation. A forecast starts at its origin, and covers the
horizon. A *lead* is a length of time from the origin, such as ``1d``, and `auto` is the default model. MAPE and MAE are
the mean absolute errors in percent and in the load's unit. The pinball loss is the error of quantiles.

`findings` is the finished backtest:

- ``record`` is the content of `run.json`.
- ``study`` holds the study's settings.
- ``twins`` are the models that read future data on purpose.
- ``caption()`` gives the caveats on the scores, such as that only the start of each forecast is scored.
  ``whole_horizon`` drops that caveat for a table that covers all steps.
"""

from forecasting.report.cautions import list_cautions_and_repairs
from forecasting.report.conclusions import state_conclusion, state_evidence
from forecasting.report.findings import Findings
from forecasting.report.formatting import METRIC_TITLES, join_sentences
from forecasting.wording import make_printable

_INTERVAL_SCORES = "Coverage (the percentage of actual values inside), mean width and pinball loss"
_DESCRIPTIONS = {
    "summary": "Every metric of each model, over the whole test period.",
    "ranking": "The models from best to worst, with tests of whether each differs from the best by more than chance.",
    "series": "The errors of each model on each series.",
    "periods": "Every metric of each model, in each period that the study names.",
    "leads": (
        "Every metric of each model, over the first part of each forecast. The column lead gives the length of that "
        "part, such as 1d for the first day."
    ),
    "intervals": f"{_INTERVAL_SCORES} of the prediction intervals.",
    "yearly_intervals": f"{_INTERVAL_SCORES} of the intervals, by year.",
    "step_intervals": f"{_INTERVAL_SCORES} of the intervals, by step of the horizon.",
    "day_intervals": f"{_INTERVAL_SCORES} of the intervals, on workdays, weekends and holidays.",
    "calibration": "The percentage of actual values below each interval bound and quantile, by type of day.",
    "peaks": "The errors in the height and in the time of each day's peak.",
    "peak_intervals": f"{_INTERVAL_SCORES} of the intervals for each day's peak.",
    "diebold_mariano": "For each pair of ranked models, the Diebold-Mariano test of whether their daily errors differ.",
    "friedman": "Each model's mean rank by absolute error, and the Friedman test of whether the ranks differ.",
    "wins": "The number of days on which each model has the lowest error.",
    "improvement": "By how many percent each model's MAPE and MAE are below those of each other model.",
    "lookahead": "Each model beside its look-ahead twin, and by how many percent the twin's error is lower.",
    "weather": (
        "The errors of the default model, auto, on the same values: without weather, and with the weather as it was "
        "known at the time or as it was later observed."
    ),
    "published": "This run's MAPE beside the one in the paper that the study cites under [published].",
    "suspects": "Each reading that looks faulty, and was hidden from the models and left out of the scores.",
    "with_suspects": "MAPE and MAE over the whole test period, with the suspect readings scored too.",
    "lasting_changes": (
        "Each lasting change in the load's level. From its time on, load = offset + gain * the load as it would have "
        "been without any change."
    ),
    "suggested_events": "The row of the events table that would explain each lasting change.",
    "events": "Each event in the test period, and each model's mean absolute error there with and without its effect.",
    "unused_inputs": "Each input that auto could make no use of, and why.",
    "fallbacks": "Each origin at which a forecast was implausible, or a series had too little history.",
    "series_wins": (
        "Each model's error as a multiple of the best model's (a geometric mean over the series, without the "
        "extremes), and the number of series on which it has the lowest error."
    ),
    "total": (
        "The actual load and the forecasts at each local time, summed over the series that were scored then. No load "
        "counts twice: a hierarchy gives only its tops, and a series that is the sum of others is left out."
    ),
    "hierarchy": (
        "The errors of each model on each series of the hierarchy, after reconciling and before (base_rmse), and the "
        "percentage of its parent's daily error that the series accounts for."
    ),
    "levels": "The ranking, the errors and the coverage on each level of the hierarchy. The top has the depth 0.",
    "warnings": "The Brier score of the chances of passing a rating, and the hits, misses and false alarms.",
    "lead_warnings": "The scores of the chances of passing a rating, by the number of days ahead.",
    "reliability": "For each fifth of the range of the chances, their mean, and how often the rating was passed.",
    "skipped": "Each series that was left out, and why.",
    "failures": "Each fit that failed, and why.",
}
_GROUPING_NAMES = {
    "yearly": "year",
    "monthly": "month",
    "weekly": "week from Monday",
    "daily": "day",
    "hour": "hour of the day",
    "step": "step of the horizon",
}
"""What a table such as ``yearly_mape`` is grouped by, for the start of its name."""
_TABLES_WITHOUT_SCORES = (
    "failures",
    "skipped",
    "suspects",
    "lasting_changes",
    "suggested_events",
    "unused_inputs",
    "fallbacks",
)
"""The tables that list events, to which the caveats on scores don't apply."""
_WHOLE_HORIZON_TABLES = (
    "leads",
    "step_mape",
    "step_mae",
    "step_intervals",
    "peaks",
    "peak_intervals",
    "warnings",
    "lead_warnings",
    "reliability",
)
"""The tables that cover the whole horizon, even if the study scores only its first part."""
_WEATHER_CREDIT = "Weather data by Open-Meteo.com (https://open-meteo.com/), under CC BY 4.0."
_TWINS_NOTE = (
    "Models named -lookahead are look-ahead twins, which read data from after the origin on purpose. They show how "
    "published results may have been reached, and are never ranked."
)


def describe_table(findings: Findings, name: str) -> str:
    """Say what the table `name` holds, with any caveats to its scores.

    A table is of the first of these sorts that fits:

    - One of the run's ``details``, in which fitted models describe themselves, as with their coefficients.
    - One of the run's ``sweeps``, which compare a model's errors at several values of one setting.
    - One with a fixed text in `_DESCRIPTIONS`.
    - One that is named for its grouping and its metric, like ``yearly_mape``.
    """
    scoring = findings.record["scoring"]
    if name in scoring["details"]:
        return (
            f"What the fitted models report about themselves, under the title {scoring['details'][name]!r}."
        )

    if name in scoring["sweeps"]:
        sweep = scoring["sweeps"][name]
        description = f"{METRIC_TITLES[sweep['metric']]} by {sweep['setting']} and year."
    elif name in _DESCRIPTIONS:
        description = _DESCRIPTIONS[name]
    else:
        grouping, _, metric = name.partition("_")
        description = f"{METRIC_TITLES[metric]} by {_GROUPING_NAMES.get(grouping, grouping)}."

    if name in _TABLES_WITHOUT_SCORES:
        return description
    return join_sentences(description, findings.caption(whole_horizon=name in _WHOLE_HORIZON_TABLES))


def describe_run(findings: Findings) -> list[str]:
    """Return the run's conditions, conclusion and cautions, as lines of a sentence or a few."""
    lines = [
        f"{findings.study['name']}: {findings.describe_scope()}.",
        findings.describe_conditions(),
        findings.caption(),
        state_conclusion(findings),
        state_evidence(findings),
        *list_cautions_and_repairs(findings),
    ]
    if findings.twins:
        lines.append(_TWINS_NOTE)
    if findings.has_fetched_weather:
        lines.append(_WEATHER_CREDIT)
    return [line for line in lines if line]


def render_notes_text(findings: Findings) -> str:
    """Return the content of `tables/notes.txt`."""
    tables = [f"{name}.csv: {describe_table(findings, name)}" for name in findings.record["tables"]]
    lines = ["Notes on these tables", "", *describe_run(findings), "", *tables]
    return "".join(f"{make_printable(line)}\n" for line in lines)
