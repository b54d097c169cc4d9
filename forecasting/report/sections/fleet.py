"""Build the section that opens the report of a fleet (a run of many series): a table of them all, and their total.

MAE is the mean absolute error, and WAPE is the total absolute error as a percentage of the total load. MASE is the MAE
divided by that of repeating the day before, as measured before the test period. The model ``d7`` repeats last week.

A *flag* is a reason why a series needs attention. `FleetHealth` has two tables with a row for each series: ``flags``,
with a Boolean column for each flag that was checked, and ``figures``, with the numbers to show. The most *urgent*
series come first, by the summed weights of their flags. From the heaviest to the lightest, the flags are: skipped
because of a fault, implausible forecast, worse than usual, suspect readings, worse than d7, and little history.

`findings` is the finished backtest:

- ``run.tables`` holds the stored tables by name.
- ``optional_table`` gives a stored table, or None if the run lacks it.
- ``record`` is the content of `run.json`.
- ``causal_models`` are the models that read no future data. They are in order of their MAE (or pinball loss, if the
  study ranks by that) relative to the other models', averaged over the series. Those that lack too many forecasts to be
  ranked come last.
- ``models`` are the causal models, and then any that read future data on purpose. So its first is the *best* model, and
  reads the future only in a run that has no causal model.

A `Panel` is a card that shows one *view* (a table or a chart) at a time. Views are given by the labels of their tabs,
and a single one has the label "".
"""

from collections.abc import Sequence

import pandas as pd

from forecasting.report.attention import SUSPECT, WORSE_THAN_D7, WORSE_THAN_USUAL, FleetHealth
from forecasting.report.blocks import Chart, Panel, Section, Trace
from forecasting.report.findings import Findings
from forecasting.report.sections.worst_days import build_worst_days_panel

_MAX_USUAL_MASE = 1.5
"""A series with a higher MASE is flagged as worse than usual. The limit is a heuristic."""
_MAX_TOTAL_POINTS = 9000
"""The chart of the total shows only this many of the last times, about a year of hours, to keep the page small."""
_MAX_TOTAL_MODELS = 4
"""That chart shows only this many of the best models. The number is a heuristic."""


def flag_series(findings: Findings) -> FleetHealth:
    """Flag the series that need attention, going by the errors of the best model.

    Among series of equal urgency, the one with the highest WAPE comes first. `FleetHealth` adds flags for the series
    that were skipped, and for those with a fallback: a forecast that was implausible, or had too little history.
    """
    model = findings.models[0]  # The best one.
    entries = pd.DataFrame(findings.record["series"]).set_index("name")  # What run.json says of each series.
    # This table has a row for each series and model, and a column for each metric. Every row is written with a series,
    # so `dropna` is only a precaution: an empty name would be read back from the CSV file as NaN.
    all_scores = findings.run.tables["series"].dropna(subset="series")

    def scores_of(model_name: str) -> pd.DataFrame:
        """Return a model's scores with a row for each series of the run, which is NaN if it has none."""
        return all_scores[all_scores.model == model_name].set_index("series").reindex(entries.index)

    scores = scores_of(model)
    figures = pd.DataFrame(
        {"MAPE %": scores.mape, "WAPE %": scores.wape, "MAE": scores.mae, "MASE": scores.mase}
    )
    # For each flag, this holds the names of the series that have it.
    flagged = {WORSE_THAN_USUAL: scores.index[scores.mase > _MAX_USUAL_MASE]}
    if "d7" in findings.record["models"] and model != "d7":
        d7_mae = scores_of("d7").mae
        figures["Error vs d7"] = scores.mae / d7_mae.where(d7_mae > 0)
        flagged[WORSE_THAN_D7] = scores.index[scores.mae > d7_mae]
    # `suspect_targets` counts the values that were not scored because the reading looked faulty. Older runs don't
    # record it.
    if "suspect_targets" in entries:
        figures["Suspect values"] = entries.suspect_targets
        flagged[SUSPECT] = scores.index[entries.suspect_targets > 0]

    fallbacks = findings.optional_table("fallbacks")
    series_and_kinds = () if fallbacks is None else zip(fallbacks.series, fallbacks.kind, strict=True)
    figures = figures.sort_values("WAPE %", ascending=False, kind="stable")
    return FleetHealth.from_flags(figures, flagged, findings.record.get("skipped", ()), series_and_kinds)


def build_fleet_section(findings: Findings, health: FleetHealth, plotted_series: Sequence[str]) -> Section:
    """Return the table of every series, a chart of their total if the run has one, and their worst days.

    `health` comes from `flag_series`. `plotted_series` are the series that have a plot further down the page. A click
    on any other in the table shows the command that writes the page again with its plot. That command names the run's
    folder, which is why the table is given it.
    """
    note = (
        f"The errors are those of {findings.models[0]}. A series is flagged as worse than usual if its mean error is "
        f"over {_MAX_USUAL_MASE} times its mean change from day to day before the test period (MASE)."
    )
    if WORSE_THAN_D7 in health.flags.columns:  # The series were compared with d7.
        note += " It is flagged as worse than d7 if repeating last week is more accurate."
    panels = [health.build_panel(plotted_series, str(findings.run.folder), note)]

    total = findings.optional_table("total")
    if total is not None and len(total):
        panels.append(_build_total_panel(total, findings.causal_models))
    if len(findings.record["series"]) > 1:
        panels.append(build_worst_days_panel(findings))
    return Section(name="Fleet", title="What needs attention", panels=panels)


def _build_total_panel(whole_total: pd.DataFrame, all_models: list[str]) -> Panel:
    """Plot the end of the summed load, with the forecasts of the first few models. All but the first start hidden.

    `whole_total` has a row for each local ``time``, with the number of series that were summed (``series_scored``),
    their ``actual`` load, and a column for each model. Where several forecasts cover a time, it has summed the newest.
    """
    total = whole_total.tail(_MAX_TOTAL_POINTS)
    models = all_models[:_MAX_TOTAL_MODELS]
    traces = [Trace("Actual", total.time, total.actual, colour="ink")]
    traces += [Trace(model, total.time, total[model], hidden=model != models[0]) for model in models]

    min_series = total.series_scored.min()
    max_series = total.series_scored.max()
    count = f"{min_series:,}" if min_series == max_series else f"{min_series:,} to {max_series:,}"
    note = f"At each local time, this adds up the series that could be scored then ({count} of them)."
    note += " No series is counted beside another that includes it."
    if len(total) < len(whole_total):
        note += f" Only the last {len(total):,} times are shown."
    if len(models) < len(all_models):
        note += f" Only the best {len(models)} models are shown."
    return Panel("Total of all series", {"": Chart(traces, x_type="date")}, note=note)
