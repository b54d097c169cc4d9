"""Build the page of ``rollcast explain``, which shows the parts of one forecast, of its error and of its change."""

import pandas as pd

from forecasting.report.blocks import Chart, PageTable, Panel, Section, Tile, Trace
from forecasting.report.explanation import CALENDAR_PART, Explanation, describe_part
from forecasting.report.formatting import MINUTE_FORMAT, format_time, join_sentences
from forecasting.report.page import Page
from forecasting.series.zones import zone_label

_DEFINITIONS = {
    "The usual load": "the load of an ordinary day at that weekday, hour and season, under normal weather",
    "Holidays, and each input": "what the model adds because the day is a holiday, or the input is unusual",
    "The recent level": "all else that the model expects, which it takes from the load of the last days and weeks",
}


def render_explanation_page(explanation: Explanation) -> str:
    """Return the page as self-contained HTML."""
    rows = explanation.rows
    times = rows.time.dt.strftime(MINUTE_FORMAT)

    def chart(traces: list[Trace], title: str = explanation.unit) -> dict[str, Chart]:
        return {"": Chart(traces, x_type="date", y_title=title, stacks_bars=True)} if traces else {}

    curves = [
        Trace("Usual load", times, rows[CALENDAR_PART], colour="muted"),
        Trace("Forecast", times, rows.forecast, colour=0),
    ]
    if rows.actual.notna().any():
        curves.append(Trace("Actual", times, rows.actual, colour="ink"))
    departures = _plot_parts(times, explanation.parts)[1:]
    parts = [
        Panel("The forecast beside the usual load", chart(curves)),
        Panel("What sets it apart from the usual load", chart([bars for bars in departures if any(bars.y)])),
        Panel("The parts", {"": _tabulate_parts(explanation)}, definitions=_DEFINITIONS),
    ]

    errors = []
    if rows.weather_error.notna().any() and rows.error.notna().any():
        errors = [
            Trace("From the weather forecast", times, rows.weather_error, kind="bars", colour=1),
            Trace(
                "From all else", times, rows.error - rows.weather_error.fillna(0), kind="bars", colour="muted"
            ),
        ]
    if rows.error.notna().any():
        errors.append(Trace("Actual less forecast", times, rows.error, colour="ink"))

    weather = []
    for name, values in explanation.inputs.items():
        traces = [
            Trace("Usual", times, values.usual, colour="muted"),
            Trace("As the model had it", times, values.expected, colour=0),
        ]
        if values.observed is not None:
            traces.append(Trace("As it happened", times, values.observed, colour="ink"))
        weather.append(Panel(name, chart(traces, title=""), half_width=True))

    changes = [bars for bars in _plot_parts(times, explanation.changes) if pd.Series(bars.y).abs().max() > 0]
    if changes:
        changes.append(Trace("In all", times, rows.change, colour="ink"))

    page = Page(
        kind="Explanation",
        title=explanation.series,
        subtitle=f"{explanation.study}, {format_time(rows.time.iloc[0])} to {format_time(rows.time.iloc[-1])}",
        conclusion=explanation.describe_parts(),
        evidence=join_sentences(explanation.describe_error(), explanation.describe_change()),
        tiles=_build_tiles(explanation),
        conditions={"Model": explanation.model, "Time zone": zone_label(str(rows.time.dt.tz))},
        cautions=explanation.list_cautions(),
        sections=[
            Section("Parts", "What makes up the forecast", parts),
            Section(
                "Error",
                "Why it was off",
                [Panel("The error", chart(errors), "Above zero, the forecast was too low.")],
            ),
            Section("Inputs", "The weather and other inputs", weather),
            Section("Change", "Why it moved", [Panel("The change since the origin before", chart(changes))]),
        ],
        has_fetched_weather=explanation.has_fetched_weather,
    )
    return page.render()


def _title(column: str) -> str:
    description = "the usual load" if column in (CALENDAR_PART, "change_calendar") else describe_part(column)
    return description[0].upper() + description[1:]


def _plot_parts(times: pd.Series, parts: pd.DataFrame) -> list[Trace]:
    """Return bars for each column of `parts`. A part has the same colour in every chart."""
    return [
        Trace(_title(column), times, values, kind="bars", colour=position)
        for position, (column, values) in enumerate(parts.items())
    ]


def _tabulate_parts(explanation: Explanation) -> PageTable:
    """Tabulate each part's mean, and its value at the time of the highest forecast."""
    rows = explanation.rows.dropna(subset="forecast")
    values = rows[[*explanation.parts, "forecast"]]
    highest = rows.forecast.idxmax()
    frame = pd.DataFrame(
        {
            "Part": [*map(_title, explanation.parts), "Forecast"],
            "Mean": values.mean().to_numpy(),
            f"At its highest, {rows.time[highest]:%a %H:%M}": values.loc[highest].to_numpy(),
        }
    )
    table = PageTable.from_frame(frame, explanation.format_load)
    for cell in table.rows[-1]:
        cell.tone = "best"
    return table


def _build_tiles(explanation: Explanation) -> list[Tile]:
    rows = explanation.rows
    unit = explanation.unit
    tiles = [Tile("Mean forecast", explanation.format_load(rows.forecast.mean()), unit)]
    scored = rows[rows.error.notna()]
    if len(scored):
        tiles.append(Tile("Mean absolute error", explanation.format_load(scored.error.abs().mean()), unit))
    if scored.weather_error.notna().any():
        remaining = (scored.error - scored.weather_error.fillna(0)).abs().mean()
        tiles.append(
            Tile("With the true weather", explanation.format_load(remaining), f"{unit} of error".strip())
        )
    return tiles
