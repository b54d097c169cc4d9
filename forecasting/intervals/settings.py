"""The table `[intervals]` of a study, which says which prediction intervals and quantiles are made.

A quantile is the point forecast plus ``shape * scale``. The scale is the expected size of that error, learned from
recent errors. The shape is the same quantile of past errors, each divided by its own scale.

Past errors are counted in rows of a `ResidualLayout`. A row holds the forecasts that start on one day, and its errors
are known `delay_rows` rows later. `layout.count_rows` converts a span of time to rows. The cutoff is where a forecast's
data ends. A look-ahead twin is a model that reads the future on purpose, and a sweep runs a model again with other
values of a setting.
"""

from typing import Annotated, NamedTuple

from pydantic import Field

from forecasting.derived.contract import DerivedNeeds
from forecasting.derived.residuals import ResidualLayout
from forecasting.intervals import earlier_years
from forecasting.settings import Duration, Settings, at_most_years

_MAX_WINDOW_YEARS = 30
"""A longer window is refused, since a run's time grows with the whole window, even where the data is shorter."""

# These are chosen defaults, and are not fitted.
_MIN_SHAPE_ROWS = 20
"""The shape of the errors comes from at least this many rows, however seldom forecasts are made."""
_SCALE_SHARE_OF_WINDOW = 2 / 3
"""The window for the scale of the errors is this share of the window for their shape."""
_CALIBRATION_WINDOW = Duration("14d")
"""A model with quantiles of its own has this window for both, since each of its past forecasts may be costly."""
_MIN_CALIBRATION_ROWS = 10


class ErrorWindows(NamedTuple):
    """The numbers of rows of past errors that the intervals learn from.

    Attributes
    ----------
    shape_rows : int
        The rows whose scaled errors give the distribution its shape.
    scale_rows : int
        The rows whose errors give the scale of a later row.
    """

    shape_rows: int
    scale_rows: int


class Intervals(Settings):
    """Prediction intervals and quantiles, which are estimated from each model's own past errors.

    Attributes
    ----------
    levels
        The coverage of each interval, in percent. A level of 80 gives the columns `lo_80` and `hi_80`. If both `levels`
        and `quantiles` are empty, only point forecasts are made.
    quantiles
        The probability of each quantile, from 0.001 to 0.999. A probability of 0.1 gives the column `q_0.1`.
    models
        The models that get intervals and quantiles in a backtest. By default, and always in a live forecast, every
        model gets them except look-ahead twins and the variants of a sweep, whose names have an `@`.
    window
        How far back the past errors go from which the shape of the intervals is estimated.
    """

    levels: tuple[Annotated[int, Field(ge=1, le=99)], ...] = (80, 95)
    quantiles: tuple[Annotated[float, Field(ge=0.001, le=0.999)], ...] = ()
    models: tuple[str, ...] | None = None
    window: Annotated[Duration, at_most_years(_MAX_WINDOW_YEARS)] = Duration("84d")

    @property
    def columns(self) -> list[str]:
        """The names of the forecast table's columns for the bounds of the intervals, and then for the quantiles."""
        bounds = [f"{prefix}_{level}" for level in sorted(set(self.levels)) for prefix in ("lo", "hi")]
        quantiles = [f"q_{probability}" for probability in sorted(set(self.quantiles))]
        return bounds + quantiles

    def needs(
        self, layout: ResidualLayout, max_lead_days: float, is_calibration: bool = False
    ) -> DerivedNeeds:
        """Declare what the intervals read, if the horizon ends `max_lead_days` after the cutoff.

        `earlier_rows` is how many rows before the first interval the model must also forecast. `load_days` is the load
        that a long horizon reads, to see how it varied in the same season of earlier years.
        """
        windows = self.error_windows(layout, is_calibration)
        # The oldest error of the shape's window is divided by a scale that has a window and a delay of its own.
        return DerivedNeeds(
            earlier_rows=windows.shape_rows + windows.scale_rows + 2 * layout.delay_rows,
            load_days=earlier_years.count_load_days(max_lead_days),
        )

    def error_windows(self, layout: ResidualLayout, is_calibration: bool = False) -> ErrorWindows:
        """Convert `window` to the numbers of rows of `layout` that the intervals learn from.

        The windows are short if it `is_calibration` of the quantiles that a model gives itself.
        """
        if is_calibration:
            rows = layout.count_rows(_CALIBRATION_WINDOW, _MIN_CALIBRATION_ROWS)
            return ErrorWindows(rows, rows)
        shape_rows = layout.count_rows(self.window, _MIN_SHAPE_ROWS)
        return ErrorWindows(shape_rows, scale_rows=round(shape_rows * _SCALE_SHARE_OF_WINDOW))


def parse_probability(column: str) -> float:
    """Return the probability of a column's quantile: 0.1 for ``q_0.1`` and for ``lo_80``, and 0.9 for ``hi_80``."""
    prefix, _, number = column.partition("_")
    if prefix == "q":
        return float(number)
    # An 80% interval leaves 10% on each side, so its bounds are at (100 - 80) / 200 and (100 + 80) / 200.
    if prefix == "hi":
        return (100 + int(number)) / 200
    return (100 - int(number)) / 200
