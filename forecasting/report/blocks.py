"""The building blocks of an HTML page. A page has sections, a section has panels, and a panel has one or more views.

A view is a table, a chart or the like. `assets/page.html` chooses the markup of a view by the name of its class, and
the scripts in `assets/` read the fields of `Trace`, `Chart`, `ForecastExplorer`, `SeriesTable` and `TreeView` by name.
"""

import math
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from forecasting.evaluation.forecasts import ForecastLabel
from forecasting.report.formatting import Formatter, choose_decimals, format_yes_no, with_decimals

MAX_VIEWS = 16
"""The most views to offer in a panel that has one for each model or fit."""

_MAX_ROWS = 200
_MAX_COLUMNS = 60
_MAX_CELL_CHARACTERS = 400
"""This limit and the two above keep a page small, whatever table a user's model gives."""
_FADE_QUANTILE = 0.9
"""In a heat map, the tint fades out at this quantile of how far the errors exceed the lowest one.

A quantile is used, and not the maximum, so that one very bad model does not make all the others look alike.
"""
_FADE_LIMITS = (0.1, 2.0)
"""The excess at which the tint has faded out is kept between 10% and 200% of the lowest error."""


@dataclass
class Cell:
    """A cell of a `PageTable`.

    Attributes
    ----------
    shade : float, optional
        How strongly the cell is tinted, from 0 to 1.
    bar : float, optional
        The length of a bar beside the text, from 0 to 1.
    tone : str
        ``best`` makes the text bold. ``good``, ``warn`` and ``bad`` make it a coloured badge.
    linked_date : str
        The date that the forecast plot shows when the cell is clicked.
    """

    text: str
    shade: float | None = None
    bar: float | None = None
    tone: str = ""
    linked_date: str = ""


@dataclass
class PageTable:
    """A table on a page. The first cell of each row names that row.

    Attributes
    ----------
    is_numeric : list of bool
        For each column, whether it holds numbers.
    is_twin : list of bool
        For each row, whether it is that of a look-ahead twin, a model that reads future data on purpose. These
        rows are set apart, below the others.
    """

    headings: list[str]
    is_numeric: list[bool]
    rows: list[list[Cell]]
    is_twin: list[bool]
    footnote: str = ""

    @classmethod
    def from_frame(
        cls, frame: pd.DataFrame, formats: Mapping[str, Formatter] | Formatter | None = None
    ) -> Self:
        """Make a table of the first rows and columns of `frame`, without its index.

        `formats` is a formatter for each of some columns, or one formatter for all numeric columns. Any other column
        is formatted by its type. If there is a column ``model``, it tells which rows are those of twins.
        """
        shown = frame.iloc[:_MAX_ROWS, :_MAX_COLUMNS]
        columns = []
        for name, column in shown.items():
            formatter = _choose_formatter(name, column, formats)
            texts = ["\N{EN DASH}" if _is_missing(value) else formatter(value) for value in column]
            columns.append([Cell(text) for text in texts])

        # A frame may have several columns of one name, so `shown["model"]` need not be a single column.
        models = next((column for name, column in shown.items() if name == "model"), [""] * len(shown))
        is_cut_short = len(shown) < len(frame)
        return cls(
            headings=["Model" if name == "model" else str(name) for name in shown],
            is_numeric=[_is_numeric(column) for _, column in shown.items()],
            rows=[list(row) for row in zip(*columns, strict=True)],
            is_twin=[ForecastLabel(str(model)).is_lookahead for model in models],
            footnote=f"These are the first {len(shown)} of {len(frame):,} rows." if is_cut_short else "",
        )

    def column(self, index: int) -> list[Cell]:
        """Return the cells of one column."""
        return [row[index] for row in self.rows]

    def add_bars(self, column: int, values: Iterable[float], full_scale: float = 0) -> Self:
        """Draw the absolute value of each of `values` as a bar in its row, and return the table.

        `column` is the index of the column, in which 0 is the rows' names. A bar has its full length at `full_scale`,
        for which 0 means the largest value. Values beyond the table's last row are not drawn.
        """
        sizes = np.abs(np.array(list(values), dtype=float))
        if not full_scale:
            largest = np.nanmax(sizes, initial=0)
            full_scale = largest if largest else 1  # Any scale will do if all bars are empty.
        for cell, size in zip(self.column(column), sizes, strict=False):
            cell.bar = None if math.isnan(size) else size / full_scale
        return self

    def add_heat_map(self, errors: np.ndarray, axis: int = 0) -> Self:
        """Tint the table's last columns by `errors`, more strongly for a lower one, and return the table.

        `errors` has the shape (n_rows, n_tinted_columns). They are compared within each column if `axis` is 0, and
        within each row if it is 1, and the lowest is made bold. The rows of twins take no part.
        """
        # `from_frame` may have cut the table short. Its first column holds the rows' names, and is never tinted.
        errors = errors[: len(self.rows), : len(self.headings) - 1]
        errors = np.where(np.array(self.is_twin)[:, None], np.nan, errors)
        is_known = ~np.isnan(errors)
        if is_known.sum(axis).max(initial=0) < 2:
            return self  # There is nothing to compare.

        lowest = np.nanmin(errors, axis, keepdims=True, initial=np.inf)
        is_lowest = errors == lowest
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(errors / lowest - 1)
        # An error 5% above the lowest has the excess 0.05. If the tint fades out at 0.2, its closeness is 0.75.
        faded_at = np.clip(np.quantile(excess[is_known], _FADE_QUANTILE), *_FADE_LIMITS)
        closeness = 1 - np.clip(excess / faded_at, 0, 1)

        first_tinted_column = len(self.headings) - errors.shape[1]
        for row, column in zip(*np.nonzero(is_known), strict=True):
            cell = self.rows[row][first_tinted_column + column]
            cell.shade = closeness[row, column] ** 2  # Squaring makes the lowest errors stand out.
            cell.tone = "best" if is_lowest[row, column] else ""
        return self


@dataclass
class Trace:
    """A line, band or set of points in a `Chart`.

    Attributes
    ----------
    kind : str
        How the points are drawn. ``marks`` are crosses that only point at a place, and show no value on hovering.
    low : sequence, optional
        If this is given, the trace is a band from `low` up to `y`.
    colour : str or int, optional
        A model's name, an index into the palette, or one of the theme's colours ``ink`` (that of text), ``muted``,
        ``bad`` and ``warn``. By default the trace has the colour of the model that it is named for, or else that of its
        position in the chart.
    legend : str, optional
        The entry of the legend that shows and hides the trace, which by default is its name. With an empty string, the
        trace has no entry and is always drawn.
    hidden : bool
        Hide the trace until its entry is clicked.
    """

    name: str
    x: Sequence[Any] | np.ndarray | pd.Series | pd.Index
    y: Sequence[Any] | np.ndarray | pd.Series
    kind: Literal["line", "dots", "marks", "bars"] = "line"
    low: Sequence[Any] | np.ndarray | pd.Series | None = None
    colour: str | int | None = None
    legend: str | None = None
    hidden: bool = False


@dataclass
class Chart:
    """A chart of traces over one x axis.

    Attributes
    ----------
    guides : sequence of float
        The values of y at which to draw a dashed line across the chart.
    from_zero : bool
        Extend the y axis to zero.
    uses_model_picker : bool
        Show the models that are chosen at the top of the section, and give the chart no legend of its own.
    stacked : bool
        Draw each trace in a row of its own.
    stacks_bars : bool
        Put the bars of one x on top of each other, and not side by side.
    finding : str
        A sentence on what this chart shows, which stands above it.
    """

    traces: list[Trace]
    x_title: str = ""
    y_title: str = ""
    x_type: Literal["linear", "category", "date", "log"] = "linear"
    y_type: Literal["linear", "log"] = "linear"
    guides: Sequence[float] = ()
    from_zero: bool = False
    uses_model_picker: bool = False
    stacked: bool = False
    stacks_bars: bool = False
    tall: bool = False
    finding: str = ""


@dataclass
class ForecastExplorer:
    """The zoomable plot of a backtest's forecasts. `sections/forecast_plot.py` makes the data of each series."""

    series: list[dict[str, Any]]


@dataclass
class SeriesTable:
    """A table of all the series of a large study, which the browser searches, sorts and shows a page at a time.

    Attributes
    ----------
    headings : list of str
        The headings of the numeric columns.
    rows : list of list
        For each series: its name, the indices of its flags, any reason for skipping it, and a number for each heading.
    flags : list of tuple
        The name and the tone (``warn`` or ``bad``) of each flag. A flag is a reason why a series needs attention.
    plotted : list of str
        The series that the page has curves for.
    plot_command : str
        The command that plots another series, once that series' name is appended.
    """

    headings: list[str]
    rows: list[list[Any]]
    flags: list[tuple[str, str]]
    plotted: list[str]
    plot_command: str


@dataclass
class TreeView:
    """A hierarchy, which the browser shows one parent at a time, with that parent's children.

    Attributes
    ----------
    headings : list of str
        The headings of the numeric columns. The first is a series' share of its parent, in percent.
    rows : list of list
        For each series: its name, its parent's name or None, and a number for each heading.
    plotted, plot_command
        These are as in `SeriesTable`.
    times, curves : list
        For a chart of each parent and its children: the times, and pairs of a series' name and its values.
    """

    headings: list[str]
    rows: list[list[Any]]
    plotted: list[str]
    plot_command: str
    times: list[str] = field(default_factory=list)
    curves: list[tuple[str, np.ndarray]] = field(default_factory=list)

    @classmethod
    def from_figures(
        cls, parents: Mapping[str, str], figures: pd.DataFrame, plotted: Sequence[str], folder: str
    ) -> Self:
        """Make the view from each series' parent, and from `figures`, whose index need not have every series."""
        names = list(dict.fromkeys([*parents.values(), *parents]))
        values = figures.reindex(names).to_numpy(dtype=float).tolist()
        rows = [[name, parents.get(name), *numbers] for name, numbers in zip(names, values, strict=True)]
        return cls(list(figures), rows, list(plotted), make_plot_command(folder))


def make_plot_command(folder: str) -> str:
    """Return the command that writes the page in `folder` again with a plot of a series, once its name is appended."""
    return f"rollcast report {shlex.quote(folder)} --series="


@dataclass
class KeyValueList:
    """A list of labelled values. A value with an empty label is set as an equation."""

    values: Mapping[str, str]


@dataclass
class TextList:
    """A list with a bullet for each of some sentences."""

    items: Sequence[str]


View = PageTable | Chart | ForecastExplorer | SeriesTable | TreeView | KeyValueList | TextList


@dataclass
class Panel:
    """A card with a title. It shows one view at a time, and has a control to choose one if there are several.

    Attributes
    ----------
    views : mapping
        The views, by their labels in that control. A single view needs no label.
    note : str
        Text above the view that says how to read it.
    caption : str
        Text below the view that gives the conditions under which its scores hold.
    definitions : mapping
        The meaning of each heading or flag that needs one, which is listed below the view.
    half_width : bool
        Let the panel share a row with another.
    folded : bool
        Show only the title until it is clicked.
    by_series : bool
        Whether the labels of the views are names of series. The page's one choice of series then picks the view.
    names_series : bool
        Whether the title names the chosen series, although the panel has a single view that follows that choice.
    """

    title: str
    views: Mapping[str, View]
    note: str = ""
    caption: str = ""
    definitions: Mapping[str, str] = field(default_factory=dict)
    half_width: bool = False
    folded: bool = False
    by_series: bool = False
    names_series: bool = False


@dataclass
class Section:
    """Panels under a `title`. A panel without a view is left out, and so is a section without a panel.

    `name` is the one word that stands for the section in the navigation bar. In lower case it is the section's anchor.
    """

    name: str
    title: str
    panels: list[Panel] = field(default_factory=list)
    note: str = ""

    def __post_init__(self) -> None:
        self.panels = [panel for panel in self.panels if panel.views]


class Tile(NamedTuple):
    """A key figure at the top of a page. Its `tone` is ``good``, ``warn``, ``bad`` or empty."""

    label: str
    value: str
    note: str = ""
    tone: str = ""


def _choose_formatter(
    name: str, column: pd.Series, formats: Mapping[str, Formatter] | Formatter | None
) -> Formatter:
    """Return the formatter that `formats` gives the column, or else one that suits its type."""
    if isinstance(formats, Mapping):
        if name in formats:
            return formats[name]
    elif formats is not None and _is_numeric(column):
        return formats

    if column.dtype.kind == "b":
        return format_yes_no
    if _is_numeric(column):
        values = column.dropna()
        are_whole = (values % 1 == 0).all()
        return with_decimals(0 if are_whole else choose_decimals(values))
    return _shorten


def _shorten(value: object) -> str:
    text = str(value)
    return text if len(text) <= _MAX_CELL_CHARACTERS else text[:_MAX_CELL_CHARACTERS] + "…"


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _is_missing(value: Any) -> bool:
    return value is None or value is pd.NA or value != value  # Only NaN and NaT differ from themselves.
