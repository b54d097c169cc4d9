"""The monthly retrain: the fits that fall due with a new month, and the span of a fresh comparison of the models."""

from collections.abc import Iterator
from datetime import date, timedelta

from forecasting.engine.fitting import Tally
from forecasting.engine.plan import Plan
from forecasting.engine.visits import Forecasted
from forecasting.errands.stage import Runner
from forecasting.errors import InputError
from forecasting.live.request import Night, Request
from forecasting.store.lock import exclusive
from forecasting.study.schema import Study

REVIEW_DAYS = (91, 28, 7)


def refit(request: Request, runner: Runner) -> tuple[Tally, Study, date, date]:
    """Make and store the fits that the night's origin needs, and publish nothing.

    Also gives the study and the dates to review: the last quarter, or as much of it as the history allows.
    """
    with exclusive(request.work_folder), request.opened(runner) as night:
        work = night.work(night.origins[-1])
        return work.finish(_discard, runner, work.fit(runner)).tally, *_review(night)


def _review(night: Night) -> tuple[Study, date, date]:
    study = night.study.replace(test=night.study.test.replace(months=()), published=None)
    end = night.origins[-1].date() - timedelta(days=1)
    for days in REVIEW_DAYS:
        start = end - timedelta(days=days - 1)
        try:
            if not night.fleet.is_several:  # In a fleet, each series starts when it can.
                Plan(study, start, end).of(next(night.fleet.series()))
            break
        except InputError:
            continue
    return study, start, end


def _discard(_: int, forecasts: Iterator[Forecasted]) -> None:
    for _one in forecasts:
        pass
