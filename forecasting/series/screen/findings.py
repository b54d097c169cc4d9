"""The screen's result for one series in a compact form, so that a later task need not screen that series again.

The *screen* is the anomaly detection. It gives each reading a status, and the level of the load by then as a gain and
an offset. All three seldom change from one reading to the next, so they are kept by run-length encoding.
"""

from typing import NamedTuple, Self

import numpy as np


class Findings(NamedTuple):
    """The runs of readings with the same result. Each array has a value for each run."""

    lengths: np.ndarray
    statuses: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray

    @classmethod
    def from_readings(cls, statuses: np.ndarray, gains: np.ndarray, offsets: np.ndarray) -> Self:
        """Encode arrays that have a value for each reading."""
        differs = (np.diff(statuses) != 0) | (np.diff(gains) != 0) | (np.diff(offsets) != 0)
        starts = np.flatnonzero(np.append(True, differs))
        return cls(np.diff(starts, append=len(statuses)), statuses[starts], gains[starts], offsets[starts])

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each reading, given `values` for the runs."""
        return values.repeat(self.lengths)
