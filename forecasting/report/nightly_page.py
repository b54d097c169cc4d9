"""Build the nightly page, which opens on the newest published forecast and on what is at risk.

Each live run writes this page. A fleet is a study of many series, and a forecast's origin is its start. A breach is a
monitoring score that is past its alert limit. Tiles are the key figures at the top.

A page has sections of panels. A panel has views (tables or charts), mostly one for each plotted series, and is left out
if it has none. The *main* model is the first with any value, which the opening sentence and the tiles describe.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.network.tree import Tree
from forecasting.report.attention import FleetHealth
from forecasting.report.blocks import Chart, Panel, Section, Tile, Trace
from forecasting.report.data_warnings import describe_noticed_sums
from forecasting.report.forecast_columns import find_interval_levels
from forecasting.report.formatting import choose_decimals, format_number, format_time, join_sentences
from forecasting.report.glossary import define_headings
from forecasting.report.nightly_charts import (
    build_total_panel,
    plot_bias,
    plot_errors,
    plot_new_forecast,
    plot_recent_forecasts,
    split_into_curves,
)
from forecasting.report.nightly_tables import SCORE_TITLES, tabulate_forecast, tabulate_scores
from forecasting.report.nightly_tree import build_tree_panel
from forecasting.report.page import Page
from forecasting.report.peaks import describe_peak
from forecasting.report.risk import build_risk_panel, describe_risk, summarise_risks
from forecasting.series.zones import zone_label
from forecasting.store.manifest import ForecastManifest
from forecasting.wording import format_count, format_list

_MAX_MODELS = 8
_MAX_INPUTS = 4
_MAX_NOTES = 5
_PROVISIONAL_CAUTION = "This forecast is provisional, and is revised if newer data changes it."


def order_models(manifest: ForecastManifest, forecast: pd.DataFrame) -> list[str]:
    """Return the models in the study's order, except that those without any value come last."""
    forecasting_models = set(forecast.model[forecast.forecast.notna()].unique())
    return sorted(manifest.models, key=lambda model: model not in forecasting_models)


@dataclass(frozen=True)
class NightlyPage:
    """All that the page shows. The frames `inputs`, `scores` and `recent` need rows of the `plotted` series alone.

    Attributes
    ----------
    manifest : ForecastManifest
        The forecast's stored description.
    forecast : pandas.DataFrame
        Its rows, as in ``forecast.parquet``.
    peaks : pandas.DataFrame
        The peak of each series and model, from `find_peaks`.
    inputs : pandas.DataFrame
        The weather that it was made with, as in ``inputs.parquet``.
    scores : pandas.DataFrame
        The monitoring scores of all earlier forecasts.
    recent : pandas.DataFrame
        The recent forecasts with their ``actual`` values, and whether each reading was ``suspect``.
    health : FleetHealth
        Each series' reasons for attention, and its figures.
    plotted : sequence of str
        The series to plot. The first is shown at the start.
    near_zero : set of str
        The series for which percentage errors mislead.
    breaches : sequence of str
        Sentences on the worst breaches.
    limits : str
        Sentences that say over which days the errors are measured, and which limits make a breach.
    folder : str
        Where the page is published, for the command that plots another series.
    """

    manifest: ForecastManifest
    forecast: pd.DataFrame
    peaks: pd.DataFrame
    inputs: pd.DataFrame
    scores: pd.DataFrame
    recent: pd.DataFrame
    health: FleetHealth
    plotted: Sequence[str]
    near_zero: set[str]
    breaches: Sequence[str]
    limits: str
    folder: str

    def render(self) -> str:
        """Return the page as self-contained HTML."""
        manifest = self.manifest
        times = self.forecast.time
        conclusion, evidence = self._state_findings()
        page = Page(
            kind="Forecast",
            title=manifest.study,
            subtitle=f"{format_time(times.min())} to {format_time(times.max())}",
            conclusion=conclusion,
            evidence=evidence,
            tiles=self._build_tiles(),
            conditions=self._list_conditions(),
            sections=[
                self._build_forecast_section(),
                Section("Risk", "What may pass its rating", [build_risk_panel(manifest.at_risk)]),
                *self._build_fleet_sections(),
                self._build_accuracy_section(),
            ],
            cautions=self._list_cautions(),
            models=self._models,
            series=self.plotted,
            has_fetched_weather=manifest.has_fetched_weather,
        )
        return page.render()

    @cached_property
    def _models(self) -> list[str]:
        return order_models(self.manifest, self.forecast)[:_MAX_MODELS]

    @property
    def _is_fleet(self) -> bool:
        return len(self.health.flags) > 1  # Skipped series count too.

    @cached_property
    def _main_peaks(self) -> pd.DataFrame:
        """The peak of each series, from the first model that has one."""
        peaks = self.peaks.reset_index()
        order = peaks.model.map(self.manifest.models.index).argsort(kind="stable")
        return peaks.iloc[order].drop_duplicates("series").set_index("series")

    @cached_property
    def _headline_series(self) -> str | None:
        """The series whose peak opens the page: the only one, or the single top of a hierarchy."""
        names = Tree(self.manifest.parents).tops if self._is_fleet else list(self.plotted)
        return names[0] if len(names) == 1 and names[0] in self._main_peaks.index else None

    def _describe_peak(self, name: str) -> str:
        if name not in self._main_peaks.index:
            return ""
        return describe_peak(self._main_peaks.loc[name], self.manifest.find_unit(name))

    def _state_findings(self) -> tuple[str, str]:
        """Return the opening sentence, which is on the likeliest risk if there is one, and the sentences after it."""
        manifest = self.manifest
        sentences = [describe_risk(risk) for risk in manifest.at_risk[:1]]
        if self._headline_series is None:
            sentences.append(
                f"Forecasts for {format_count(self.forecast.series.nunique(), 'series', 'series')}."
            )
        else:
            sentences.append(f"For {self._headline_series}, {self._describe_peak(self._headline_series)}")
        if manifest.alert is not None:
            sentences.append(summarise_risks(manifest.at_risk, manifest.alert))
        if self._is_fleet:
            sentences.append(self.health.summarise())
        if self.scores.empty:
            sentences.append("No earlier forecast has been scored yet.")
        return sentences[0], join_sentences(*sentences[1:])

    def _build_tiles(self) -> list[Tile]:
        name = self._headline_series
        tiles = []
        if name is not None:
            peak = self._main_peaks.loc[name]
            rows = self.forecast[(self.forecast.series == name) & (self.forecast.model == peak.model)]
            lowest = rows.loc[rows.forecast.idxmin()]
            for label, value, time in (
                ("Peak", peak.peak, peak.time),
                ("Lowest value", lowest.forecast, lowest.time),
            ):
                text = (
                    f"{format_number(value, choose_decimals(rows.forecast))} {self.manifest.find_unit(name)}"
                )
                tiles.append(Tile(label, text.rstrip(), note=f"{name}, {time:%a %H:%M}"))
        if self._is_fleet:
            return tiles + self.health.build_tiles()

        figures = self.health.figures.iloc[0]
        mape = figures[SCORE_TITLES["rolling_mape"]]
        ratio = figures[SCORE_TITLES["vs_d7"]]
        if not np.isnan(mape):
            tiles.append(
                Tile("Recent error", f"{format_number(mape, 2)}%", note=f"rolling MAPE of {self._models[0]}")
            )
        elif not np.isnan(ratio):
            tiles.append(
                Tile("Recent error", format_number(ratio, 2), note="times that of repeating last week")
            )
        if self.breaches:
            count = format_count(len(self.breaches), "breach", "breaches")
            tiles.append(Tile("Monitoring", count, note="error past an alert limit", tone="bad"))
        elif len(self.scores):
            tiles.append(Tile("Monitoring", "No breach", note="errors within the alert limits", tone="good"))
        return tiles

    def _list_conditions(self) -> dict[str, str]:
        timezone = self.forecast.time.dt.tz
        issued = format_time(pd.Timestamp(self.manifest.issued_at).tz_convert(timezone))
        if self.manifest.revision > 1:
            issued += f" (revision {self.manifest.revision})"
        return {
            "Issued": issued,
            "Origin (start of the forecast)": format_time(self.forecast.origin.max()),
            "Time zone": zone_label(str(timezone)),
            "Models": format_list(self.manifest.models, _MAX_MODELS),
        }

    def _list_cautions(self) -> list[str]:
        manifest = self.manifest
        cautions = [*self.breaches, *manifest.notes[:_MAX_NOTES]]
        if manifest.provisional:
            cautions.append(_PROVISIONAL_CAUTION)
        cautions += describe_noticed_sums(manifest.noticed_sums)
        is_missing = self.forecast.forecast.isna()
        if is_missing.any():
            models = format_list(self.forecast.model[is_missing].unique())
            cautions.append(f"{models} could not forecast {format_count(int(is_missing.sum()), 'value')}.")
        return cautions

    def _build_forecast_section(self) -> Section:
        """Return the section with each plotted series' new forecast, its weather, and its table of values."""
        rows = self.forecast[self.forecast.series.isin(self.plotted)]
        fallbacks_by_series: Mapping[str, list[dict[str, str]]] = defaultdict(list)
        for fallback in self.manifest.marked:
            fallbacks_by_series[fallback["series"]].append(fallback)

        charts = {}
        tables = {}
        for name, curves in split_into_curves(rows).items():
            chart = plot_new_forecast(
                curves, self._models, fallbacks_by_series[name], self.manifest.find_unit(name)
            )
            charts[name] = replace(chart, finding=self._describe_peak(name)) if self._is_fleet else chart
            tables[name] = tabulate_forecast(curves, self._models)

        notes = []
        levels = find_interval_levels(rows[rows.model == self._models[0]])
        if levels:
            percentages = format_list(f"{level}%" for level in levels)
            notes.append(
                f"The shading shows where {self._models[0]} expects the load with a probability of {percentages}."
            )
        series_count = self.forecast.series.nunique()
        if len(self.plotted) < series_count:
            notes.append(
                f"The page plots {len(self.plotted):,} of {series_count:,} series. To plot another, click its name in "
                "the table of every series."
            )
        panels = [
            Panel("Forecast load", charts, note=join_sentences(*notes), by_series=True),
            *self._build_input_panels(),
            Panel("Forecast values", tables, folded=True, by_series=True),
        ]
        return Section("Forecast", "Forecast", panels)

    def _build_input_panels(self) -> list[Panel]:
        """Return a panel for each of the first inputs, such as temperature, as the forecast had them."""
        charts_by_input: dict[str, dict[str, Chart]] = defaultdict(dict)
        for series, curves in split_into_curves(self.inputs, key="input").items():
            for name, curve in curves.items():
                trace = Trace(name, curve["x"], curve["value"], colour="warn", legend="")
                charts_by_input[name][series] = Chart([trace], x_type="date", y_title=name)
        return [
            Panel(f"Expected {name}", charts, half_width=True, by_series=True)
            for name, charts in list(charts_by_input.items())[:_MAX_INPUTS]
        ]

    def _build_fleet_sections(self) -> list[Section]:
        """Return the sections on a hierarchy and on every series, or none for a single series."""
        if not self._is_fleet:
            return []
        manifest = self.manifest
        note = (
            f"The figures are those of {self._models[0]}. A series is worse than d7 if repeating last week has been "
            f"more accurate. {self.limits}"
        )
        fleet = Section(
            "Fleet", "What needs attention", [self.health.build_panel(self.plotted, self.folder, note)]
        )
        main_rows = self.forecast[self.forecast.model == self._models[0]]
        tree = Tree(manifest.parents)
        # A total must count no load twice. A hierarchy shows its own.
        if main_rows.series.isin(tree.depths).any():
            tree_panel = build_tree_panel(main_rows, tree, self.plotted, self.folder)
            return [Section("Hierarchy", "What makes the total", [tree_panel]), fleet]
        if not main_rows.series.isin(manifest.noticed_sums).all():
            summed_rows = self.forecast[~self.forecast.series.isin(manifest.noticed_sums)]
            fleet.panels.append(
                build_total_panel(summed_rows, self._models, "" if manifest.other_units else manifest.unit)
            )
        return [fleet]

    def _build_accuracy_section(self) -> Section:
        """Return each plotted series' newest scores, its recent forecasts, and how its errors have developed."""
        units = {name: self.manifest.find_unit(name) for name in self.plotted}
        tables = {}
        errors = {}
        biases = {}
        for name, curves in split_into_curves(self.scores, time="origin").items():
            uses_mape = name not in self.near_zero
            tables[name] = tabulate_scores(curves, uses_mape)
            if any(len(curve["x"]) > 1 for curve in curves.values()):
                errors[name] = plot_errors(curves, self._models, units[name], uses_mape)
                biases[name] = plot_bias(curves, self._models)

        scores_note = (
            "MAE and MAPE are the errors of the forecast from the origin shown, and the other scores also cover the "
            f"days before it. {self.limits}"
        )
        if self.near_zero:
            scores_note += (
                " Percentage errors are left out where the load comes near zero, since they mislead there."
            )
        definitions = define_headings(list(SCORE_TITLES.values()))
        recent_charts = plot_recent_forecasts(self.recent, self._models, units)
        errors_note = "Each dot is one forecast. Any line is a rolling mean."
        bias_note = "Above zero, the forecasts were too low. Below zero, they were too high."
        panels = [
            Panel("Latest scores", tables, scores_note, definitions=definitions, by_series=True),
            Panel("Recent forecasts beside the actual load", recent_charts, by_series=True),
            Panel("Error over time", errors, errors_note, half_width=True, by_series=True),
            Panel("Bias (tracking signal) over time", biases, bias_note, half_width=True, by_series=True),
        ]
        return Section("Accuracy", "Recent accuracy", panels)
