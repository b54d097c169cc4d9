"""A live run from end to end: fit what is due, publish, score, and tidy up."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from forecasting.engine.backlog import Work
from forecasting.engine.fitting import Tally
from forecasting.errors import RunError
from forecasting.live.limits import describe_breach
from forecasting.live.monitor import Watch, monitor
from forecasting.live.origins import label
from forecasting.live.prune import prune
from forecasting.live.publish import publish
from forecasting.live.request import Night
from forecasting.store.folder import Folder
from forecasting.store.issued import Issue
from forecasting.store.lock import exclusive

PAGE = "nightly.html"
_MOST_CAUTIONS = 5

Compute = Callable[[Work, Folder], Tally]

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class Outcome:
    """The forecast for the origin that was asked for, whether this run or an earlier one published it.

    Attributes
    ----------
    issued : list of pandas.Timestamp
        The origins that this run published.
    """

    night: Night
    issue: Issue
    forecast: pd.DataFrame
    issued: list[pd.Timestamp]
    fits: int
    is_latest: bool
    watch: Watch

    @property
    def is_new(self) -> bool:
        """Whether this run published it."""
        return self.night.origins[-1] in self.issued

    @property
    def breaches(self) -> pd.DataFrame:
        """The current scores of its models that are over a limit."""
        current = self.watch.current
        return current[current.breach & current.model.isin(self.issue.models)]

    def require_every_model(self) -> None:
        """Raise `RunError` if the forecast went out without some model."""
        if self.issue.missing:
            raise RunError(
                f"the forecast was published, but with no or too few values from {', '.join(self.issue.missing)}. "
                f"See the notes in {self.night.folder}/{self.issue.path}/issue.json."
            )


def run_night(
    night: Night,
    compute: Compute,
    publish: Callable[[Night, pd.Timestamp, Work, Tally], Issue] = publish,
    monitor: Callable[[Night, pd.Timestamp, list[pd.Timestamp]], Watch] = monitor,
) -> Outcome:
    """Issue each origin of `night` that is not out yet. A flow passes the steps in as its tasks.

    A repeat publishes nothing, but does whatever a killed run left undone.
    """
    issued, fits, work = [], 0, None
    with exclusive(night.work_folder) as confirm:
        for origin in night.origins:
            issue = night.standing(origin)
            if issue is None:
                work = night.work(origin)
                tally = compute(work, night.work_folder)
                confirm()
                issue = publish(night, origin, work, tally)
                issued.append(origin)
                fits += tally.fits
                if len(night.origins) > 1:
                    log.info("Issued %s.", label(origin))
            is_latest = night.archive.promote(issue)
        assert issue
        forecast = night.archive.forecast(issue)
        latest = night.archive.latest() or issue
        newest = origin if is_latest else pd.Timestamp(latest.origin).tz_localize(None)
        watch = monitor(night, newest, [*issued, origin])
        _write_page(night, latest, watch)
        if work:
            prune(night.work_folder, work.plan, newest)
    return Outcome(night, issue, forecast, issued, fits, is_latest, watch)


def _write_page(night: Night, latest: Issue, watch: Watch) -> None:
    from forecasting.report.nightly_page import nightly_page

    rows = watch.recent
    is_latest = rows.origin == pd.Timestamp(latest.origin)
    if is_latest.any():
        breaches = watch.current[watch.current.breach].head(_MOST_CAUTIONS)
        cautions = [
            *(describe_breach(row, night.study) for _, row in breaches.iterrows()),
            *latest.notes[:_MOST_CAUTIONS],
        ]
        page = nightly_page(
            night.study.name, rows[is_latest], watch.scores, rows[~is_latest], cautions, latest.marked
        )
        night.folder.write(PAGE, page.encode())
