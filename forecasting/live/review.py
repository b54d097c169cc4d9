"""The monthly retrain: the fits that fall due with a new month, and a fresh comparison of the models."""

from datetime import timedelta

from forecasting.engine.backlog import Work
from forecasting.engine.fitting import Tally
from forecasting.engine.plan import Plan
from forecasting.errors import InputError
from forecasting.live.request import Night
from forecasting.live.run import Compute
from forecasting.store.chunks import stored_keys
from forecasting.store.folder import Folder
from forecasting.store.lock import exclusive
from forecasting.store.run import check_folder

REVIEW_DAYS = (91, 28, 7)


def refit(night: Night, compute: Compute) -> Tally:
    """Make and store the fits that the night's origin needs, and publish nothing."""
    work = night.work(night.origins[-1])
    with exclusive(night.work_folder):
        return compute(work, night.work_folder)


def plan_review(night: Night) -> tuple[Work, Folder]:
    """A backtest of the last quarter on today's data, or of as much of it as the history allows."""
    folder, study = night.folder / "review", night.study
    check_folder(folder)
    study = study.replace(test=study.test.replace(months=()), published=None)
    end = night.origins[-1].date() - timedelta(days=1)

    def last(days: int) -> Work:
        plan = Plan(study, night.calendar.series, end - timedelta(days=days - 1), end)
        return Work.of(plan, stored_keys(folder))

    for days in REVIEW_DAYS[:-1]:
        try:
            return last(days), folder
        except InputError:
            continue
    return last(REVIEW_DAYS[-1]), folder


def drop_unused_chunks(work: Work, folder: Folder) -> None:
    """Delete the chunks of earlier reviews that this one did not read."""
    for key in work.stored - {chunk.key for chunk in work.plan.chunks()}:
        folder.remove(f"chunks/{key}.npz")
