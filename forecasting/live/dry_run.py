"""A dry run: making a nightly forecast as a real run would, and saying how it differs from the published one.

It reuses the stored fits of the real runs, but changes nothing in their folder, their archive of weather or their
database. The *origin* is the start of the forecast, publishing it again adds a *revision*, and the *manifest* is a
forecast's description.
"""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from forecasting.engine.pipeline import estimate_work
from forecasting.execution.executor import Executor
from forecasting.fleet.skipped import SkippedSeries, describe_excess_loss
from forecasting.live.night import Night, open_night
from forecasting.live.publishing.changes import describe_changes
from forecasting.live.publishing.publish import NewForecast, find_equal_forecast, make_forecast
from forecasting.live.request import NightRequest
from forecasting.live.schedule.origins import format_minute
from forecasting.live.summary import format_forecast
from forecasting.report.terminal import format_bullets, wrap_paragraph
from forecasting.store.folder import Folder, temporary_folder
from forecasting.wording import format_cpu_time

_LONG_SECONDS = 60

log = logging.getLogger("rollcast")


@contextmanager
def open_scratch_folder(folder: Folder, has_remote_workers: bool) -> Iterator[Folder]:
    """Yield a folder for all that a dry run of the nightly `folder` writes, and delete it afterwards.

    It is on this machine's disk, unless workers elsewhere must reach it. It then lies within `folder`.
    """
    if not has_remote_workers:
        with temporary_folder() as scratch_folder:
            yield scratch_folder
        return
    name = f".dry-run-{uuid.uuid4().hex}"
    try:
        yield folder / name
    finally:
        folder.remove_tree(name)


def run_dry(request: NightRequest, executor: Executor) -> str:
    """Make the forecast of a `request` that has a scratch folder, and return the text that shows and compares it."""
    with open_night(request, executor) as night:
        cost = _describe_cost(night)
        forecast = make_forecast(night, night.origins[-1], executor, monitor=None)
        paragraphs = [
            format_forecast(forecast.manifest, forecast.rows, forecast.peaks),
            format_bullets(forecast.manifest.notes),
            _compare_with_published(night, forecast),
            wrap_paragraph(
                f"This was a dry run, so nothing was published. {_predict_real_run(night, forecast)}"
            ),
            wrap_paragraph(cost),
        ]
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def _describe_cost(night: Night) -> str:
    """Return what the night's models cost if any is pretrained, and otherwise "". A long wait is logged at once."""
    origin = night.origins[-1]
    spec = night.make_spec(origin)
    if not spec.lineup.pretrained_names:
        return ""
    fleet = night.fleet.exclude(night.check_lateness(origin).skipped)
    seconds = estimate_work(spec, fleet, night.open_cache(origin)).seconds_left
    cost = f"The models of this night need about {format_cpu_time(seconds)} of CPU on a fast core."
    if seconds > _LONG_SECONDS:
        log.warning("%s A dry run does that work too, and keeps none of it.", cost)
    return f"{cost} A folder's first night costs the most, since it also makes the forecasts of some earlier weeks."


def _compare_with_published(night: Night, forecast: NewForecast) -> str:
    """Return how `forecast` differs from the published one of its origin, or else from the last one before it."""
    origin = forecast.manifest.wall_origin
    published = night.archive.read_last_forecast(until=origin)
    if published is None:
        return wrap_paragraph(
            f"{night.folder} has no forecast up to {format_minute(origin)} to compare with."
        )
    manifest, published_rows = published
    heading = (
        f"Compared with the published forecast from {format_minute(manifest.wall_origin)} "
        f"(revision {manifest.revision}):"
    )
    return f"{heading}\n{format_bullets(describe_changes(published_rows, forecast.rows))}"


def _predict_real_run(night: Night, forecast: NewForecast) -> str:
    """Return sentences on what the same command would do without ``--dry-run``."""
    manifest = forecast.manifest
    origin = manifest.wall_origin
    if find_equal_forecast(night, forecast):
        sentences = ["A real run would make no revision, since the forecast is the same."]
    elif night.find_forecast_to_keep(origin) or night.would_replace_with_other_data(origin):
        sentences = ["A real run would leave the published forecast as it is, unless you add --reissue."]
    else:
        as_revision = f" as revision {manifest.revision}" if manifest.revision > 1 else ""
        sentences = [f"A real run would publish this forecast{as_revision}."]

    excess_loss = describe_excess_loss(
        [SkippedSeries(**row) for row in manifest.skipped],
        kept_count=manifest.series,
        max_lost=night.study.fleet.max_lost,
        incomplete_count=len(manifest.incomplete),
    )
    if excess_loss:
        sentences.append(f"It would then fail: {excess_loss}")
    if night.study.nightly.database:
        sentences.append("Whether the study's database would take it was not checked.")
    return " ".join(sentences)
