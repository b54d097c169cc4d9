"""From an origin's stored chunks to a published forecast, with all that its reader should know."""

from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime

import pandas as pd

import forecasting
from forecasting.engine.assemble import assemble
from forecasting.engine.backlog import Work
from forecasting.engine.fitting import Tally, fetch
from forecasting.errors import RunError
from forecasting.live import notes as series_notes
from forecasting.live.origins import label
from forecasting.live.request import Night, describe_ages
from forecasting.report.doubts import FALLBACKS
from forecasting.series.screen.screened import count_kinds
from forecasting.store.issued import Issue
from forecasting.wording import quoted

_MOST_NOTES, _MOST_NAMES = 10, 3


def publish(night: Night, origin: pd.Timestamp, work: Work, tally: Tally) -> Issue:
    """Assemble the forecast of `origin` as a backtest would, and add it to the archive."""
    plan, calendar = work.plan, night.calendar
    frames, marked, suspects = [], [], Counter[str]()
    doubts, lacks, others = _Notes(), _Notes(), _Notes()
    for part in plan:
        scored = assemble(plan, part, lambda chunk: fetch(chunk, night.work_folder)[0])
        rows = pd.concat([scored.long(name, plan.study.intervals.columns) for name in plan.lineup.shown])
        frames.append(calendar.in_zone(rows))
        suspects.update(count_kinds(series_notes.known_suspects(part)))
        doubts.add(scored.series, series_notes.doubts(part))
        lacks.add(scored.series, series_notes.lacking_inputs(part))
        others.add(
            scored.series, [*series_notes.failed_fits(part, scored), *series_notes.lasting_changes(part)]
        )
        for row in scored.checks["fallbacks"].itertuples():
            marked.append({"series": scored.series, "model": row.model, "kind": row.kind})
            others.add(scored.series, [f"{row.model} {FALLBACKS[row.kind]}"])
    forecast = pd.concat(frames, ignore_index=True).drop(columns="actual")
    doubted, lacking, notes = (some.sentences(len(frames)) for some in (doubts, lacks, others))
    notes = [*doubted, *lacking, *notes]
    if forecast.forecast.isna().all():
        raise RunError(
            " ".join([f"no model has a forecast for {label(origin)}, so nothing was published.", *notes[:3]])
        )
    if ages := calendar.ages(origin):
        ends = describe_ages(calendar, origin, ages)
        notes.insert(0, f"The data was filled by the rule {plan.study.fill!r}: {ends}.")
    missing = list(forecast.model[forecast.forecast.isna()].unique())
    issue = Issue(
        origin=calendar.instant(origin).isoformat(),
        issued_at=datetime.now(UTC).isoformat(timespec="seconds"),
        study=plan.study.name,
        models=plan.lineup.shown,
        setup=night.setup,
        data_fingerprint=night.fingerprint,
        rollcast=forecasting.__version__,
        fits=tally.fits,
        provisional=bool(
            missing or lacking or doubted or calendar.stale(origin) or (ages and night.follows_data)
        ),
        missing=missing,
        notes=notes,
        doubts=doubted,
        suspects=dict(suspects),
        fallbacks=dict(Counter(mark["kind"] for mark in marked)),
        marked=marked,
    )
    return night.archive.add(origin, issue, forecast)


class _Notes:
    """Sentences, each with the series that it is true of."""

    def __init__(self) -> None:
        self._series: dict[str, dict[str, None]] = {}

    def add(self, series: str, texts: Iterable[str]) -> None:
        for text in texts:
            self._series.setdefault(text, {})[series] = None

    def sentences(self, count: int) -> list[str]:
        """The first few. They name their series if the forecast has a `count` of several."""
        said = [
            f"{text}." if count == 1 else f"{text} (series {quoted(names, _MOST_NAMES)})."
            for text, names in self._series.items()
        ]
        more = len(said) - _MOST_NOTES
        return said if more <= 0 else [*said[:_MOST_NOTES], f"There are {more} more such notes."]
