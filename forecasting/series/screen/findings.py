"""The screen's result for one series in a compact form, so that a later task need not screen that series again.

The *screen* is the anomaly detection. It gives each reading a status, and the accepted and the likely level of the load
by then, each as a gain and an offset. All these seldom change from one reading to the next, so they are kept by
run-length encoding.
"""

from typing import NamedTuple, Self

import numpy as np


class Findings(NamedTuple):
    """The runs of readings with the same result. Each array has a value for each run."""

    lengths: np.ndarray
    statuses: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray
    likely_gains: np.ndarray
    likely_offsets: np.ndarray

    @classmethod
    def from_readings(cls, *arrays: np.ndarray) -> Self:
        """Encode the arrays after `lengths`, given with a value for each reading."""
        differs = np.any([values[1:] != values[:-1] for values in arrays], axis=0)
        starts = np.flatnonzero(np.append(True, differs))
        return cls(np.diff(starts, append=len(arrays[0])), *(values[starts] for values in arrays))

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each reading, given `values` for the runs."""
        return values.repeat(self.lengths)
