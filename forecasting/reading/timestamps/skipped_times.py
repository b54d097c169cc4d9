"""Evidence on the clock of a publisher's files, from the holes that they leave where clocks might go forward.

A *hole* is half an hour or an hour without load, between rows that have some. If files of one layout have it just where
a zone's clocks skip, they follow those clocks, and so do the files that fill the hole in. Times are wall times in
seconds since 1970.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from forecasting.series import zones
from forecasting.series.zones import DAY_SECONDS, HOUR_SECONDS, NO_TIME

_LAST_HOUR_OF_CHANGE = 4
"""No zone changes its clocks later in the day than this hour, except at 23:00, which is left aside here."""
_MIN_SHARE_OF_FILES = 0.05
"""In fewer files than this share, a hole at the right time is taken for chance."""


@dataclass
class SkippedTimes:
    """The holes in some files, counted by their first and last missing timestamp, and the number of those files."""

    holes: Counter[tuple[int, int]] = field(default_factory=Counter)
    file_count: int = 0
    _marks_end_by_zone: dict[str, bool | None] = field(default_factory=dict)

    def add_file(self, wall_time: np.ndarray, values: np.ndarray) -> None:
        """Count the holes in one file's rows of one series. Zeros count as no load."""
        self.file_count += 1
        times = wall_time[np.abs(values) > 0]
        if len(times) > 1 and times[0] > times[-1]:
            times = times[::-1]
        gaps = np.diff(times)
        step = int(gaps[gaps > 0].min(initial=DAY_SECONDS))
        is_hole = (gaps - step >= HOUR_SECONDS / 2) & (gaps - step <= HOUR_SECONDS)
        firsts = times[:-1][is_hole] + step
        lasts = times[1:][is_hole] - step
        is_at_night = firsts % DAY_SECONDS <= _LAST_HOUR_OF_CHANGE * HOUR_SECONDS
        self.holes.update(zip(firsts[is_at_night].tolist(), lasts[is_at_night].tolist(), strict=True))

    def merge(self, other: "SkippedTimes") -> None:
        """Add the files that `other` has counted."""
        self.holes.update(other.holes)
        self.file_count += other.file_count

    def infer_marks_end(self, zone: str) -> bool | None:
        """Return whether the holes fit `zone` as interval ends rather than as starts, or None if they fit neither."""
        if zone not in self._marks_end_by_zone:
            self._marks_end_by_zone[zone] = self._fit_holes(zone)
        return self._marks_end_by_zone[zone]

    def _fit_holes(self, zone: str) -> bool | None:
        if not self.holes or self.file_count < 2:
            return None
        bounds = np.array(list(self.holes))
        counts = np.array(list(self.holes.values()))

        def count_fitting(times: np.ndarray) -> int:
            instants, _ = zones.to_instants(times.ravel(), zone)
            return int(counts[(instants == NO_TIME).reshape(times.shape).all(1)].sum())

        as_starts = count_fitting(bounds)
        as_ends = count_fitting(bounds - 1)
        if max(as_starts, as_ends) < max(1, _MIN_SHARE_OF_FILES * self.file_count):
            return None
        return as_ends > as_starts
