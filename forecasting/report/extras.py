"""The report's sections for what only some studies have: published figures, twins, sweeps and models' details."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from forecasting.report.blocks import Chart, Panel, Section, Table, Trace, View, fixed
from forecasting.report.findings import Findings
from forecasting.report.scores import heat_table
from forecasting.report.words import METRIC_NAMES, decimals, span, typeset

_MOST_VIEWS = 16
_MOST_POINTS = 400
_MOST_LINES = 12


def published_section(found: Findings) -> Section:
    """The paper's figures beside ours, and what look-ahead is worth."""
    tables, panels = found.run.tables, []
    if "published" in tables:
        source = found.study["published"]
        note = f"MAPE % from {source['source'].rstrip('.')}. {source['note']}"
        if not found.record["whole_test_period"]:
            note += " This run's dates are not the study's, so the figures don't compare."
        panels.append(
            Panel("Published figures beside ours", _published(tables["published"]), note, found.caption())
        )
    if "lookahead" in tables:
        pairs, name = tables["lookahead"], METRIC_NAMES[found.metric]
        columns = {
            "model": "model",
            "causal": f"Causal {name}",
            "with_lookahead": f"Twin's {name}",
            "worth": "Lower by %",
        }
        score = fixed(2 if found.metric == "mape" else decimals(pairs.causal))
        formats = dict.fromkeys(list(columns.values())[1:3], score) | {"Lower by %": fixed(1)}
        table = Table.of(pairs[list(columns)].rename(columns=columns), formats).with_bars(
            3, pairs.worth.clip(lower=0), 100
        )
        note = (
            "A twin is the same model with inputs that read past the origin. No live forecast can match it."
        )
        panels.append(Panel("What look-ahead is worth", {"": table}, note, found.caption()))
    if "published" in tables:
        return Section("Paper", "Against the paper", panels)
    return Section("Twins", "Look-ahead twins", panels)


def sweeps_section(found: Findings) -> Section:
    """The error for each value of each swept setting."""
    panels = []
    for name, about in found.record["scoring"]["sweeps"].items():
        if about["metric"] == found.metric:
            rows = found.run.tables[name].drop(columns=["lookahead", "observed_inputs"])
            title = {"window": "By window size", "without": "With one input left out"}.get(about["setting"])
            views = _sweep(found, rows, about["setting"])
            panels.append(Panel(title or f"By {about['setting']}", views, caption=found.caption(), half=True))
            if about["setting"] == "strategy" and found.steps > 1:
                panels[-1].folded, panels[-1].half = True, False
                panels.append(_strategies(found, list(rows.model.unique())))
    panels.sort(key=_layout_order)
    note = (
        "One setting at a time is varied. The best value was seen only afterwards, so these are not ranked."
    )
    return Section("Sweeps", "Settings", panels, note)


def details_section(found: Findings) -> Section:
    """The tables that fitted models gave."""
    panels = []
    for name, title in found.record["scoring"]["details"].items():
        rows = found.run.tables[name]
        heading, note, columns, draw = _DETAILS.get(title, (title, "", {}, None))
        if draw and all(key in rows and rows[key].dtype.kind in kinds for key, kinds in columns.items()):
            which = f"Of the series {rows.series.iloc[0]}." if len(found.record["series"]) > 1 else ""
            panels.append(Panel(heading, draw(_of_headline_models(rows)), note, which))
        else:
            note = f"{note} All rows are in tables/{name}.csv.".strip()
            panels.append(Panel(heading, _plain(rows), note, folded=title not in _DETAILS))
    return Section("Models", "Inside the models", panels)


def _published(rows: pd.DataFrame) -> dict[str, View]:
    def table(part: pd.DataFrame, first: str) -> Table:
        names = {"period": "Period", "mape": "Ours", "published": "Published", "difference": "Difference"}
        frame = part[[first, "mape", "published", "difference"]].rename(columns=names)
        formats = {"Ours": fixed(2), "Published": fixed(2), "Difference": lambda value: f"{value:+z.2f}"}
        made = Table.of(frame, formats)
        longest = part[["mape", "published"]].max().max()
        return made.with_bars(1, part.mape, longest).with_bars(2, part.published, longest)

    whole = rows.period == "all"
    views: dict[str, View] = {"Whole test period": table(rows[whole], "model")} if whole.any() else {}
    parts = rows[~whole]
    if parts.period.nunique() <= parts.model.nunique():
        return views | {period: table(part, "model") for period, part in parts.groupby("period", sort=False)}
    return views | {
        f"{model}, by period": table(part, "period") for model, part in parts.groupby("model", sort=False)
    }


def _sweep(found: Findings, rows: pd.DataFrame, setting: str) -> dict[str, View]:
    """`rows` has the model, the setting's value, a column for each year and ``all``."""
    values = rows.iloc[:, 1].fillna("none").astype(str)
    rows = rows.iloc[:, 2:].set_axis(
        pd.MultiIndex.from_arrays([rows.model, values], names=["model", setting])
    )
    rows = rows[~rows.index.duplicated()]
    metric, score = METRIC_NAMES[found.metric], fixed(2 if found.metric == "mape" else decimals(rows["all"]))
    overall = rows["all"].unstack(sort=False)
    in_days = values.str.fullmatch(r"\d+d").all()
    x = pd.to_numeric(values.str.removesuffix("d") if in_days else values, errors="coerce")
    views: dict[str, View] = {}
    if values.nunique() > 2 and setting != "without":
        along = x.notna().all()
        place = dict(zip(values, x if along else values, strict=True))
        traces = [
            Trace(model, [place[value] for value in part.index.get_level_values(1)], part)
            for model, part in rows["all"].groupby("model", sort=False)
        ]
        views["Chart"] = Chart(traces, "Days" if in_days else "", metric, "linear" if along else "category")
        overall = overall[sorted(overall, key=place.__getitem__)] if along else overall
    if setting == "without":
        views |= {
            model: _one_sweep(part.droplevel(0), f"{model}, {metric}", score)
            for model, part in rows["all"].groupby("model", sort=False)
        }
    else:
        table = Table.of(overall.rename(columns=_value).reset_index(allow_duplicates=True), score)
        views[f"{metric} table"] = table.with_heat(overall.to_numpy(), axis=1)
    if rows.shape[1] > 2:
        for model, part in list(rows.groupby("model", sort=False))[:_MOST_VIEWS]:
            part = part.droplevel(0).rename(_value).rename(columns={"all": "All"}).T.rename_axis("Year")
            table = Table.of(part.reset_index(allow_duplicates=True), score)
            views[f"{model} by year"] = table.with_heat(part.to_numpy(), axis=1)
    return views


def _one_sweep(scores: pd.Series, metric: str, score: Callable[[float], str]) -> Table:
    frame = scores.sort_values(ascending=False).rename(metric).rename_axis("Left out").reset_index()
    return Table.of(frame, score).with_bars(1, frame[metric])


def _strategies(found: Findings, models: list[str]) -> Panel:
    """Direct and iterated forecasts part ways only after the first step."""
    steps = found.run.tables[f"step_{found.metric}"].set_index("step").loc[: min(found.steps, 24)]
    names = [name for m in models for name in steps if name == m or name.startswith(f"{m}@strategy=")]
    views = {"": heat_table(steps[names].T, found.metric)}
    note = f"{METRIC_NAMES[found.metric]} at each step of the horizon."
    return Panel("By strategy and step", views, note, found.caption(whole_horizon=True))


def _layout_order(panel: Panel) -> tuple[bool, int]:
    """Charts first, then tables by length, so that panels side by side are about as tall."""
    first = next(iter(panel.views.values()))
    return not panel.half, len(first.rows) if isinstance(first, Table) else 0


def _value(text: str) -> str:
    return span(text) if text.endswith("mo") and text[:-2].isdecimal() else text


def _of_headline_models(rows: pd.DataFrame) -> pd.DataFrame:
    """The first series' rows, without those of swept variants unless there are no others."""
    rows = rows[rows.series == rows.series.iloc[0]]
    plain = ~rows.model.str.contains("@", regex=False)
    return rows[plain] if plain.any() else rows


def _by_fit_date(rows: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    return [(f"Fit of {origin}", part) for origin, part in rows.groupby("origin")][::-1][:_MOST_VIEWS]


def _components(rows: pd.DataFrame) -> Mapping[str, View]:
    views = {}
    for model, part in list(rows.groupby("model", sort=False))[:_MOST_VIEWS]:
        parts = list(part[part.origin == part.origin.max()].groupby("component", sort=False))[:32]
        traces = [Trace(str(name), one.time, one.value, colour=0) for name, one in parts]
        views[model] = Chart(traces, x_type="date", stacked=True)
    return views


def _convergence(rows: pd.DataFrame) -> Mapping[str, View]:
    views = {}
    for name, part in _by_fit_date(rows[rows.generation > 0]):
        traces = []
        for model, curve in list(part.groupby("model", sort=False))[:_MOST_LINES]:
            curve = curve.iloc[np.unique(np.geomspace(1, len(curve), _MOST_POINTS).round().astype(int)) - 1]
            traces.append(Trace(model, curve.generation, curve.error))
        views[name] = Chart(traces, "Generation", "Training error", "log", "log", tall=True)
    return views


def _correlations(rows: pd.DataFrame) -> Mapping[str, View]:
    views = {}
    for name, part in _by_fit_date(rows):
        for model, one in list(part.groupby("model", sort=False))[:1]:
            table = Table.of(one[["input", "r"]].rename(columns={"input": "Input"}), fixed(3))
            table.footnote = f"On the training data of {model}."
            views[name] = table.with_bars(1, one.r, 1)
    return views


def _plain(rows: pd.DataFrame) -> dict[str, View]:
    """A view for each model, with the newest fits first."""
    if "equation" in rows:
        rows = rows.assign(equation=rows.equation.map(typeset))
    if rows.series.nunique() == 1:
        rows = rows.drop(columns="series")
    rows = rows.rename(columns={"series": "Series", "origin": "Origin"})
    rows = rows.sort_values("Origin", ascending=False, kind="stable")
    if len(rows) <= 30:
        return {"": Table.of(rows)}
    by_model = list(rows.groupby("model", sort=False))
    by_model = sorted(by_model, key=lambda item: "@" in item[0])[:_MOST_VIEWS]
    return {model: Table.of(part.drop(columns="model").dropna(axis=1, how="all")) for model, part in by_model}


_TEXT, _NUMBER = "O", "iuf"
_Draw = Callable[[pd.DataFrame], Mapping[str, View]] | None
_DETAILS: dict[str, tuple[str, str, dict[str, str], _Draw]] = {
    "components": (
        "Wavelet components",
        "The load before the last fit, as the model split it. The rows add up to the load.",
        {"component": _TEXT + _NUMBER, "time": _TEXT, "value": _NUMBER},
        _components,
    ),
    "convergence": (
        "Convergence",
        "The error on the training data, on logarithmic axes.",
        {"generation": _NUMBER, "error": _NUMBER},
        _convergence,
    ),
    "input_correlations": (
        "Inputs and load",
        "Pearson's correlation of each input with the load.",
        {"input": _TEXT, "r": _NUMBER},
        _correlations,
    ),
    "selected_inputs": ("Selected inputs", "Chosen on the training data alone.", {}, None),
    "structures": ("Identified SARIMA models", "B shifts a series back by one step.", {}, None),
}
