"""The section that a fleet's report opens with: every series, and their total."""

from collections.abc import Sequence

import pandas as pd

from forecasting.report.attention import SUSPECT, WORSE_THAN_D7, WORSE_THAN_USUAL, Attention
from forecasting.report.blocks import Chart, Panel, Section, Trace
from forecasting.report.findings import Findings

_USUAL_MASE = 1.5
_MOST_TIMES, _MOST_MODELS = 9000, 4


def backtest_attention(found: Findings) -> Attention:
    """By the errors of the best model."""
    model, scores = found.models[0], found.run.tables["series"].dropna(subset="series")
    described = pd.DataFrame(found.record["series"]).set_index("name")
    own, d7 = (
        scores[scores.model == name].set_index("series").reindex(described.index) for name in (model, "d7")
    )
    numbers = pd.DataFrame({"MAPE %": own.mape, "WAPE %": own.wape, "MAE": own.mae, "MASE": own.mase})
    flagged = {WORSE_THAN_USUAL: own.index[own.mase > _USUAL_MASE]}
    if "d7" in found.record["models"] and model != "d7":
        numbers["MAE over d7's"] = own.mae / d7.mae.where(d7.mae > 0)
        flagged[WORSE_THAN_D7] = own.index[own.mae > d7.mae]
    if "suspect_targets" in described:
        numbers["Suspect targets"] = described.suspect_targets
        flagged[SUSPECT] = own.index[described.suspect_targets > 0]
    fallbacks = found.check("fallbacks")
    pairs = () if fallbacks is None else zip(fallbacks.series, fallbacks.kind, strict=True)
    numbers = numbers.sort_values("WAPE %", ascending=False, kind="stable")
    return Attention.of(numbers, flagged, found.record.get("skipped", ()), pairs)


def fleet_section(found: Findings, attention: Attention, plotted: Sequence[str]) -> Section:
    """The table of every series, and the total."""
    note = (
        f"The errors are {found.models[0]}'s. Worse than usual is a MASE above {_USUAL_MASE}: an error of that many "
        "times the series' change from day to day before the test period."
    )
    panels = [attention.panel(plotted, str(found.run.folder), note)]
    if (total := found.check("total")) is not None and len(total):
        total = total.tail(_MOST_TIMES)
        traces = [Trace("Actual", total.time, total.actual, colour="ink")]
        shown = found.causal[:_MOST_MODELS]
        traces += [Trace(name, total.time, total[name], hidden=name != shown[0]) for name in shown]
        counts = dict.fromkeys(
            f"{count:,}" for count in (total.series_scored.min(), total.series_scored.max())
        )
        note = f"The sum of the {' to '.join(counts)} series that are scored at each time, each on its own clock."
        panels.append(Panel("The fleet's total", {"": Chart(traces, x_type="date")}, note))
    return Section("Fleet", "What needs attention", panels)
