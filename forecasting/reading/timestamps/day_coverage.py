"""The times of day at which files begin and end, as evidence of whether timestamps mark interval starts or ends.

Exports usually cover whole days. Hourly starts then run from 00:00 to 23:00, and hourly ends from 01:00 to 00:00.

`merging.interval_label` uses this evidence where neither the user nor the file says which is meant.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from forecasting.reading.timestamps.skipped_times import SkippedTimes
from forecasting.series.zones import DAY_SECONDS

TimeSpan = tuple[int, int]
"""The earliest and the latest timestamp of a file, in seconds since 1970 on the file's own clock."""


@dataclass(frozen=True)
class DayCoverage:
    """The times of day, in seconds since midnight, at which a set of files with the same time columns begin and end.

    Attributes
    ----------
    overall : (int, int)
        The times of day of the first and the last timestamp of all the files together.
    file_counts : collections.Counter
        For each such pair of times, the number of single files that have it.
    skipped_times : SkippedTimes
        The holes that the files of a folder leave where clocks might go forward.
    """

    overall: tuple[int, int]
    file_counts: Counter[tuple[int, int]]
    skipped_times: SkippedTimes

    @classmethod
    def from_spans(cls, span_by_file: Mapping[str, TimeSpan], skipped_times: SkippedTimes) -> Self:
        """Summarise the first and last wall times of some files."""
        firsts, lasts = zip(*span_by_file.values(), strict=True)
        file_counts = Counter(
            (first % DAY_SECONDS, last % DAY_SECONDS) for first, last in span_by_file.values()
        )
        return cls((min(firsts) % DAY_SECONDS, max(lasts) % DAY_SECONDS), file_counts, skipped_times)

    def suggests_interval_ends(self, step_seconds: int) -> bool:
        """Tell whether the timestamps run from one step after midnight to midnight, as those of interval ends do.

        That must hold for all files together, or for at least half of the single files, since some may be cut short.
        One file that runs from midnight to one step before midnight is evidence of starts, and makes the answer False.
        Daily data is always at midnight, and so is no evidence.
        """
        bounds_with_ends = (step_seconds, 0)
        bounds_with_starts = (0, DAY_SECONDS - step_seconds)
        if step_seconds >= DAY_SECONDS or self.file_counts[bounds_with_starts]:
            return False
        return (
            self.overall == bounds_with_ends
            or 2 * self.file_counts[bounds_with_ends] >= self.file_counts.total()
        )
