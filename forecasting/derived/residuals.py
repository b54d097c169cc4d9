"""The arrangement of past forecast errors (residuals) that lets a forecast learn only from those already known.

Combinations of models learn their weights from these errors, and prediction intervals their widths. An origin is the
start of one forecast, and a step is one time step of its horizon. An actual is the load that was later observed at a
step, so an error is not known until that time has passed.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.series import averages
from forecasting.settings import Duration


@dataclass(frozen=True)
class ResidualLayout:
    """An arrangement of forecasts, actuals and errors into rows, one for each day that has origins.

    A row holds all origins of its day, and has a column for each pair of origin and step. With origins a day or more
    apart, a row is one origin and a column is one step of the horizon.

    Whatever is learned for a row reads a fixed number of earlier rows and nothing else. The result is therefore the
    same in every run that holds those rows, whatever its first date.

    Attributes
    ----------
    row_minutes : int
        The time from one row to the next.
    delay_rows : int
        How many rows later all actuals of a row are known to all origins. It is 1 for a forecast of the next day from
        the data up to midnight, and 7 for daily forecasts of the next week.
    """

    row_minutes: int
    delay_rows: int

    def count_rows(self, span: Duration, min_rows: int) -> int:
        """Return the number of rows that `span` covers, or `min_rows` if that is more."""
        return max(min_rows, span.minutes // self.row_minutes)

    def known_windows(self, values: np.ndarray, window_rows: int, fill_value: float = np.nan) -> np.ndarray:
        """Return for each row the newest `window_rows` rows of `values` whose actuals are known at that row.

        The window of row r holds the rows from ``r - delay_rows - window_rows + 1`` to ``r - delay_rows``, inclusive.
        With a delay of 2 and a window of 3, row 10 gets the rows 6, 7 and 8.

        Parameters
        ----------
        values : numpy.ndarray of shape (rows, ...)
            Anything that is computed from each row's actuals, such as its errors.
        fill_value : float
            The value for the places of a window that lie before the first row.

        Returns
        -------
        numpy.ndarray of shape (rows, ..., window_rows)
            A read-only view, with the oldest row of each window first.
        """
        padding = np.full((window_rows + self.delay_rows - 1, *values.shape[1:]), fill_value)
        padded = np.concatenate([padding, values])
        return sliding_window_view(padded, window_rows, axis=0)[: len(values)]

    def known_mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return for each row the weighted mean of the newest rows of `values` whose actuals are known at that row.

        `weights` has one value for each of those rows, oldest first. NaN is ignored.
        """
        # `trailing_mean` ends each mean with its own row. A window of one row then delays each mean until its newest
        # row is known.
        return self.known_windows(averages.trailing_mean(values, weights), window_rows=1)[..., 0]
