"""Describing a new forecast in its *manifest*, ``issue.json``: what it holds, what it lacks, and its notes.

Each *draft* holds the rows and the notes of one partition, which is a group of series. A *night* is one nightly run.
The *origin* is the start of the forecast, and the *cutoff* is the time up to which its data should reach. The night
holds the *study* (the user's settings) and the *fleet* (all its series).

A series whose data ends before the cutoff is treated in one of three ways, by how early it ends:

1. Within ``nightly.max_age``, its missing readings are filled in, and it gets a note.
2. Within ``fleet.max_late``, it is filled in too, but is also listed as late (``lateness.late``).
3. Beyond that it is skipped, with the kind `LATE`, or as ended once ``fleet.retire_after`` has passed.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

import pandas as pd

import forecasting
from forecasting.engine.pipeline import FleetResult
from forecasting.evaluation.forecasts import RATING_SIDES
from forecasting.fleet.skipped import LOST_KINDS, SkippedSeries, describe_skipped
from forecasting.live.night import Night
from forecasting.live.owed import OwedSeries
from forecasting.live.publishing.drafts import Draft, NoteKind, SeriesNote
from forecasting.live.publishing.revisions import KeptForecasts
from forecasting.live.schedule.lateness import Lateness, describe_early_end
from forecasting.live.schedule.origins import to_timedelta
from forecasting.report.risk import find_risks
from forecasting.store.forecast_archive import revision_path
from forecasting.store.manifest import ForecastManifest
from forecasting.wording import format_count, format_list, format_quoted_list

_MAX_NOTES_PER_KIND = 10
_MAX_SERIES_NAMED = 3  # In each note.


def build_manifest(
    night: Night,
    rows: pd.DataFrame,
    peaks: pd.DataFrame | None,
    *,
    result: FleetResult[Draft],
    lateness: Lateness,
    owed: OwedSeries,
    kept: KeptForecasts | None,
) -> ForecastManifest:
    """Return the manifest of `rows` as the next revision of their origin. It lacks only the checksums of its files.

    Parameters
    ----------
    rows, peaks : pandas.DataFrame
        The whole forecast and any daily peaks, with the part that is `kept`.
    result : FleetResult
        The result of the pipeline that fitted and forecast. Its ``outputs`` are the drafts.
    lateness : Lateness
        The series that end before the cutoff.
    owed : OwedSeries
        The origin, and the series that were forecast lately.
    kept : KeptForecasts, optional
        The forecasts that are kept from the revision before, because this run has none as good.
    """
    origin = owed.origin
    drafts = result.outputs
    forecast_names = dict.fromkeys(rows.series.unique())
    # The pipeline skips the series that it can't run, and a draft skips those for which no model gave a value.
    left_out = [*result.skipped, *(series for draft in drafts for series in draft.skipped)]
    skipped = owed.complete_skipped(left_out, forecast_names)
    # For each series that was forecast although it ends early, how long before the cutoff it ends.
    filled_ages = {name: age for name, age in lateness.ages.items() if name in forecast_names}
    requested_models = night.request.spec.lineup.shown
    models = _unique([*requested_models, *rows.model.unique()])
    unready, lost_pairs = _find_lacking_models(rows, models, requested_models, owed)
    # These are the series and the model of each forecast that lacks some or all of its values.
    empty_rows = rows[rows.forecast.isna()]
    incomplete_pairs = [*zip(empty_rows.series, empty_rows.model, strict=True), *lost_pairs]
    fallbacks = _list_fallbacks(drafts, kept)

    series_notes = [note for draft in drafts for note in draft.notes]
    for name, model in lost_pairs:
        text = f"{model} was forecast before, but the data has lost history that it needs. Check the export"
        series_notes.append(SeriesNote(NoteKind.MISSING_INPUT, text, name))
    notes_by_kind = {kind: [note for note in series_notes if note.kind is kind] for kind in NoteKind}
    has_many_series = night.fleet.size > 1
    sentences = {
        kind: _merge_notes(notes_by_kind[kind], add_series_names=has_many_series) for kind in NoteKind
    }
    notes = [
        *_describe_skipped_series(skipped),
        *_describe_lost_leaves(night, skipped),
        *_describe_silent_parents(night),
        *_describe_unknown_chances(rows),
        *_describe_kept_forecasts(kept),
        *_describe_filled_readings(night, origin, filled_ages),
        *sentences[NoteKind.NEWEST_READINGS],  # The last readings look wrong, or are at a new level.
        *sentences[NoteKind.MISSING_INPUT],  # A covariate, such as the weather forecast, lacks values.
        *night.fleet.event_notes,
        *sentences[NoteKind.OTHER],
        *sentences[NoteKind.EVENT],
        *_describe_unstored_fits(night, result.statistics.unstored_models),
    ]

    # These are the ways in which newer data may improve the forecast. A run with other data then publishes it again.
    shortcomings = [
        lateness.late,
        [skip for skip in skipped if skip.kind in LOST_KINDS],
        # Filling in a few readings is normal. But if the origin was chosen from the end of the data, the run came
        # before the cutoff's data, which is then still to arrive.
        filled_ages and night.follows_data,
        notes_by_kind[NoteKind.NEWEST_READINGS],
        notes_by_kind[NoteKind.MISSING_INPUT],
        incomplete_pairs,
        kept and kept.rows.model.isin(requested_models).any(),
    ]

    clock = night.calendar.rolling_origins.clock
    revision = night.archive.next_revision(origin)
    ratings = night.study.ratings
    hierarchy = night.fleet.hierarchy
    units = {name: night.fleet.find_unit(name).name for name in forecast_names}
    ((unit, _),) = Counter(units.values()).most_common(1)
    return ForecastManifest(
        origin=night.calendar.to_instant(origin).isoformat(),
        issued_at=datetime.now(UTC).isoformat(timespec="seconds"),
        study=night.study.name,
        models=models,
        # By these hashes of the settings and of the data, a later run tells what has changed.
        setup=night.setup_hash,
        data_fingerprint=night.fleet.fingerprint,
        rollcast=forecasting.__version__,
        fits=result.statistics.fit_count,
        provisional=any(shortcomings),
        missing=_unique(model for _, model in incomplete_pairs),
        notes=notes,
        # The notes that warn of wrong-looking newest readings.
        doubts=sentences[NoteKind.NEWEST_READINGS],
        # By kind of fault, the number of readings that anomaly detection hid, in the whole history.
        suspects=dict(sum((draft.suspect_counts for draft in drafts), Counter[str]())),
        # The forecasts that were replaced or flagged, such as implausible ones: counted by kind, and then listed.
        fallbacks=dict(Counter(fallback["kind"] for fallback in fallbacks)),
        marked=fallbacks,
        skipped=[vars(series) for series in skipped],
        late=[name for name in lateness.late if name in forecast_names],
        # The series that `doubts` are about, and then the series that some model lacks a value of.
        doubted=_unique(note.series for note in notes_by_kind[NoteKind.NEWEST_READINGS]),
        incomplete=_unique(name for name, _ in incomplete_pairs),
        series=len(forecast_names),
        # These three let the schedule be checked, and the page be rebuilt, without the data or the study.
        timezone=clock.timezone,
        step_minutes=clock.step_minutes,
        limits=night.study.nightly.model_dump(include={"max_mape", "max_tracking_signal", "window"}),
        revision=revision,
        path=revision_path(origin, revision),
        has_own_source=not night.request.has_other_source,
        has_fetched_weather=night.study.data.weather is not None,
        unready=unready,
        owed=owed.list_next(forecast_names, skipped),
        parents=hierarchy.tree.parents if hierarchy else {},
        parent_meters={name: meter._asdict() for name, meter in hierarchy.meters.items()}
        if hierarchy
        else {},
        noticed_sums=list(night.fleet.noticed_sums),
        alert=ratings.alert if ratings else None,
        at_risk=find_risks(rows, peaks, ratings.alert) if ratings else [],
        events_fingerprint=night.hash_events(origin),
        unit=unit,
        other_units={name: other for name, other in units.items() if other != unit},
        near_zero=[name for draft in drafts for name in draft.near_zero],
    )


def _find_lacking_models(
    rows: pd.DataFrame, models: Sequence[str], requested_models: Sequence[str], owed: OwedSeries
) -> tuple[dict[str, list[str]], list[tuple[str, str]]]:
    """Find the `models` that have no row for some series of the forecast, which means that it has too little history.

    Returns
    -------
    unready : dict
        By series, the models that never had its forecast. A lost series keeps those that it had before.
    lost_pairs : list of tuple
        The series and the model of each forecast that is owed, and that this run was asked to make.
    """
    row_counts = rows.groupby(["series", "model"], sort=False).size()
    # This table has a row for each series and a column for each model, with NaN where the forecast has no row.
    row_counts = row_counts.unstack(sort=False).reindex(columns=models)
    earlier_unready = owed.previous.unready if owed.previous else {}
    unready = {
        name: lacking
        for name, lacking in earlier_unready.items()
        if name in owed and name not in row_counts.index
    }
    lost_pairs = []
    for model in models:
        for name in row_counts.index[row_counts[model].isna()]:
            if model in requested_models and owed.includes_model(name, model):
                lost_pairs.append((name, model))
            else:
                unready.setdefault(name, []).append(model)
    return unready, lost_pairs


def _list_fallbacks(drafts: Sequence[Draft], kept: KeptForecasts | None) -> list[dict[str, str]]:
    """Return the ``series``, ``model`` and ``kind`` of each fallback. A kept forecast keeps those that it had."""
    fallbacks = [fallback for draft in drafts for fallback in draft.fallbacks]
    if kept is None:
        return fallbacks
    kept_pairs = set(kept.pairs)
    return [
        *(fallback for fallback in fallbacks if (fallback["series"], fallback["model"]) not in kept_pairs),
        *(
            fallback
            for fallback in kept.manifest.marked
            if (fallback["series"], fallback["model"]) in kept_pairs
        ),
    ]


def _describe_kept_forecasts(kept: KeptForecasts | None) -> list[str]:
    """Return a note on the forecasts that are kept from the revision before, if there are any."""
    if kept is None:
        return []
    models = format_list(_unique(kept.rows.model))
    names = format_quoted_list(_unique(kept.rows.series), _MAX_SERIES_NAMED)
    return [
        f"Forecasts of {models} are kept from revision {kept.manifest.revision} (series {names}). This run did not "
        "make them, or had fewer readings or values for them."
    ]


def _merge_notes(notes: Iterable[SeriesNote], add_series_names: bool) -> list[str]:
    """Merge the notes that have the same text into one sentence each, with those of the most series first.

    Only the first ten are returned, followed by a sentence that counts the rest. With `add_series_names`, each
    sentence names the first few of its series.
    """
    series_by_text: dict[str, list[str]] = {}
    for note in notes:
        series_by_text.setdefault(note.text, []).append(note.series)
    series_by_text = {text: _unique(names) for text, names in series_by_text.items()}
    texts = sorted(series_by_text, key=lambda text: -len(series_by_text[text]))

    sentences = []
    for text in texts[:_MAX_NOTES_PER_KIND]:
        if add_series_names:
            sentences.append(
                f"{text} (series {format_quoted_list(series_by_text[text], _MAX_SERIES_NAMED)})."
            )
        else:
            sentences.append(f"{text}.")
    if len(texts) > _MAX_NOTES_PER_KIND:
        sentences.append(f"Not shown: {format_count(len(texts) - _MAX_NOTES_PER_KIND, 'more such note')}.")
    return sentences


def _describe_skipped_series(skipped: Sequence[SkippedSeries]) -> list[str]:
    """Return a note on the series that were left out, if there are any."""
    if not skipped:
        return []
    reason = skipped[0].reason if len(skipped) == 1 else 'The reasons are under "skipped" in issue.json.'
    return [f"{describe_skipped(skipped)} {reason}"]


def _describe_lost_leaves(night: Night, skipped: Sequence[SkippedSeries]) -> list[str]:
    """Return a note on the lost series that their parents still count on, if there are any."""
    hierarchy = night.fleet.hierarchy
    if hierarchy is None:
        return []
    lost_names = [skip.series for skip in skipped if skip.kind in LOST_KINDS]
    names = [name for name in lost_names if name in hierarchy.tree and name not in hierarchy.tree.children]
    if not names:
        return []
    return [
        "Until a lost series retires, its parents include an estimate of its load, and so differ by that from the sum "
        f"of their published children (series {format_quoted_list(names, _MAX_SERIES_NAMED)})."
    ]


def _describe_silent_parents(night: Night) -> list[str]:
    """Return a note on the measured parents whose own readings end well before their children's, if there are any."""
    fleet = night.fleet
    max_age = to_timedelta(night.study.nightly.max_age)
    names = [
        name
        for name, meter in (fleet.hierarchy.meters.items() if fleet.hierarchy else ())
        if name in fleet.positions
        and fleet.metadata[fleet.positions[name]].end - pd.Timestamp(meter.end) > max_age
    ]
    if not names:
        return []
    return [
        "Where a parent's own readings have stopped, its children and its usual losses stand in for them "
        f"(series {format_quoted_list(names, _MAX_SERIES_NAMED)})."
    ]


def _describe_unknown_chances(rows: pd.DataFrame) -> list[str]:
    """Return a note on the series that have a rating, but no chance of passing it from any model, if there are any."""
    counts = rows.groupby("series", observed=True, sort=False).count()
    names = [
        str(name)
        for side in RATING_SIDES
        if side.chance in counts
        for name in counts.index[(counts[side.limit] > 0) & (counts[side.chance] == 0)]
    ]
    if not names:
        return []
    return [
        "The chance of passing a rating is unknown until a series has a week of errors "
        f"(series {format_quoted_list(list(dict.fromkeys(names)), _MAX_SERIES_NAMED)})."
    ]


def _describe_filled_readings(night: Night, origin: pd.Timestamp, ages: dict[str, pd.Timedelta]) -> list[str]:
    """Return a note if some series end early. `ages` says how long before the cutoff each of them ends."""
    if not ages:
        return []
    early_end = describe_early_end(night.calendar, origin, ages)
    return [
        f"The newest readings are missing, and were filled in (fill = {night.study.fill!r}): {early_end}."
    ]


def _describe_unstored_fits(night: Night, unstored_models: Iterable[str]) -> list[str]:
    """Return a note on the models whose fit can't be kept for later nights, unless the folder is temporary anyway."""
    models = sorted(unstored_models)
    if not models or night.request.is_temporary:
        return []
    return [
        f"The fit of {format_list(models)} can't be stored, so it is made again every night. Only a fitted model "
        "that holds nothing but arrays, numbers and text is kept between nights."
    ]


def _unique(names: Iterable[str]) -> list[str]:
    """Return `names` without repeats, in the order of their first appearance."""
    return list(dict.fromkeys(names))
