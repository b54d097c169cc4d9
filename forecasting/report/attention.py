"""Flag the series of a fleet that need attention. A fleet's backtest report and nightly page both open with this.

A fleet is a study of many series. The callers decide which series have most of the flags. This module adds the flags
for skipped series and for fallbacks, sorts the series by urgency, and makes the page's table and its tiles (key
figures). A fallback is a record that a forecast was implausible, or that its series had too little history.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from forecasting.derived.contract import COLD_START, FALLBACK_FORECAST, IMPLAUSIBLE_KEPT, MEMBER_LEFT_OUT
from forecasting.errors import InputError, suggest_briefly
from forecasting.fleet.skipped import LOST_KINDS
from forecasting.report.blocks import Panel, SeriesTable, Tile, make_plot_command
from forecasting.report.glossary import define_headings
from forecasting.wording import format_count

# The flags that a series can have, as the page shows them.
AT_RISK = "At risk"  # Its chance of passing a rating (a limit on its load) is high enough for a warning.
SKIPPED = "Skipped"  # The series has no forecast.
SUSPECT = "Suspect readings"  # Anomaly detection took some readings for faults.
IMPLAUSIBLE = "Implausible forecast"  # It lay far outside the past load, and was either replaced or kept.
WORSE_THAN_USUAL = "Worse than usual"  # The error is large, compared with the series' own past.
WORSE_THAN_D7 = "Worse than d7"  # The model d7 simply repeats last week.
IN_BREACH = "Past an alert limit"  # Live monitoring found some score too high.
SHORT_OF_A_MEMBER = "Member left out"  # A combination did without a member, whose forecast was implausible.
INCOMPLETE = "Values missing"  # Some model could not forecast it.
LATE = "Late data"
NEW_SERIES = "Little history"

_URGENCY = {
    AT_RISK: 128,
    SKIPPED: 64,
    INCOMPLETE: 16,
    SUSPECT: 4,
    IMPLAUSIBLE: 16,
    IN_BREACH: 8,
    WORSE_THAN_USUAL: 8,
    WORSE_THAN_D7: 2,
    LATE: 2,
    SHORT_OF_A_MEMBER: 1,
    NEW_SERIES: 1,
}
"""The weight of each flag, in the order in which flags are shown. A series' urgency is the sum over its flags.

The weights are a heuristic, and only sort the table. Being at risk outweighs all the other flags together, and so
does being skipped all those after it.
"""
_MAX_PLOTTED_SERIES = 250
"""Even short series are plotted only up to this number, since each takes time to draw."""


@dataclass(frozen=True)
class FleetHealth:
    """The flags and key figures of each series of a fleet, with the most urgent series first.

    Attributes
    ----------
    flags : pandas.DataFrame
        Booleans, with a row for each series and a column for each flag that was checked.
    skip_reasons : mapping
        For each series that was skipped, and so has no forecast, the reason.
    figures : pandas.DataFrame
        The numbers to show, with the rows of `flags`. The names of the columns are their headings.
    """

    flags: pd.DataFrame
    skip_reasons: Mapping[str, str]
    figures: pd.DataFrame

    @classmethod
    def from_flags(
        cls,
        figures: pd.DataFrame,
        flagged: Mapping[str, Collection[str]],
        skipped: Collection[Mapping[str, str]],
        fallbacks: Iterable[tuple[str, str]],
    ) -> Self:
        """Collect the flags of each series, and sort the series by urgency.

        Parameters
        ----------
        figures : pandas.DataFrame
            A row for each series that has a forecast. Series of equal urgency keep this order.
        flagged : mapping
            For each flag that the caller checked, the series that have it.
        skipped : collection of mapping
            The ``series``, ``kind`` and ``reason`` of each series that was skipped.
        fallbacks : iterable of tuple
            The series and the kind of each fallback. An implausible forecast was either replaced (`FALLBACK_FORECAST`)
            or kept (`IMPLAUSIBLE_KEPT`), or was a member's (`MEMBER_LEFT_OUT`). `COLD_START` means too little history.
        """
        skip_reasons = {row["series"]: f"{row['kind'].capitalize()}: {row['reason']}" for row in skipped}
        names = pd.Index(list(dict.fromkeys([*figures.index, *skip_reasons])))
        distinct_fallbacks = set(fallbacks)
        series_by_flag = {
            **flagged,
            SKIPPED: skip_reasons,
            IMPLAUSIBLE: [
                name for name, kind in distinct_fallbacks if kind in (FALLBACK_FORECAST, IMPLAUSIBLE_KEPT)
            ],
            NEW_SERIES: [name for name, kind in distinct_fallbacks if kind == COLD_START],
            SHORT_OF_A_MEMBER: [name for name, kind in distinct_fallbacks if kind == MEMBER_LEFT_OUT],
        }
        columns = {
            flag: names.isin(list(series_by_flag[flag])) for flag in _URGENCY if flag in series_by_flag
        }
        flags = pd.DataFrame(columns, names)

        urgency = flags.to_numpy() @ [_URGENCY[flag] for flag in flags]
        # A series that is empty, too new or has ended is skipped without any fault, so it is not urgent.
        # The other reasons are `LOST_KINDS`: it was unreadable, failed, was late or was absent.
        routinely_skipped = [row["series"] for row in skipped if row["kind"] not in LOST_KINDS]
        urgency[names.isin(routinely_skipped)] = min(_URGENCY.values())
        flags = flags.iloc[np.argsort(-urgency, kind="stable")]
        return cls(flags, skip_reasons, figures.reindex(flags.index))

    def summarise(self) -> str:
        """Say in a sentence how many series have any flag."""
        n_flagged = int(self.flags.any(axis=1).sum())
        all_series = format_count(len(self.flags), "series", "series")
        if n_flagged == 0:
            return f"None of the {all_series} needs attention."
        verb = "needs" if n_flagged == 1 else "need"
        return f"{n_flagged:,} of {all_series} {verb} attention."

    def choose_series_to_plot(
        self, requested: Sequence[str], where: str, first: Sequence[str] = ()
    ) -> list[str]:
        """Return the series to plot, in order, of which a page takes as many as it has room for.

        Those that the user asked for lead. Then come the series `first`, such as a tree's top, and the most urgent.
        Raises `InputError` for a series that is unknown or was skipped. Its message names the run as `where`.
        """
        for name in requested:
            if name in self.skip_reasons:
                raise InputError(f"{name!r} has no forecast in {where}. {self.skip_reasons[name]}")
            if name not in self.flags.index:
                hint = suggest_briefly(name, self.flags.index)
                raise InputError(f"{where} has no series {name!r}. {hint}")
        names = dict.fromkeys([*requested, *first, *self.flags.index])
        with_forecast = [name for name in names if name in self.flags.index and name not in self.skip_reasons]
        return with_forecast[: max(_MAX_PLOTTED_SERIES, len(requested))]

    def build_tiles(self) -> list[Tile]:
        """Return a tile for each flag that some series has, with the number of those."""
        counts = self.flags.sum()
        note = f"of {len(self.flags):,} series"
        return [Tile(flag, f"{count:,}", note, _tone_of(flag)) for flag, count in counts[counts > 0].items()]

    def build_panel(self, plotted: Sequence[str], folder: str, note: str) -> Panel:
        """Return the table of all series, with `note` above it.

        A click on a series that is not `plotted` shows the command that writes the page in `folder` again, with a plot
        of that series.
        """
        rows: list[list[Any]] = []
        all_figures = self.figures.to_numpy(dtype=float).tolist()
        for name, has_flag, figures in zip(self.flags.index, self.flags.to_numpy(), all_figures, strict=True):
            flag_indices = np.flatnonzero(has_flag).tolist()
            rows.append([name, flag_indices, self.skip_reasons.get(name, ""), *figures])

        table = SeriesTable(
            headings=list(self.figures),
            rows=rows,
            flags=[(flag, _tone_of(flag)) for flag in self.flags],
            plotted=list(plotted),
            plot_command=make_plot_command(folder),
        )
        # A panel is a card of labelled views, and a single view needs no label.
        return Panel("Every series", {"": table}, note=note, definitions=define_headings(table.headings))


def _tone_of(flag: str) -> str:
    """Return the colour of a flag: ``bad`` for a risk, or a missing or implausible forecast, and else ``warn``."""
    return "bad" if flag in (AT_RISK, SKIPPED, INCOMPLETE, IMPLAUSIBLE) else "warn"
