"""List what limits a backtest's scores, such as skipped series, failed fits and suspect readings.

The page, the terminal's summary and the notes all show these. Each ``_describe_`` function yields nothing if its
problem did not occur. MAPE and MAE are the mean absolute errors in percent and in the load's unit.

An origin is the start of one forecast. A reading is suspect if anomaly detection took it for a fault. A fallback is a
record that a forecast was implausible, or had too little history. A repair is a change made in reading the data.

`findings` is the finished backtest:

- ``run.tables`` holds the stored tables by name.
- ``optional_table`` gives a stored table, or None if the run lacks it.
- ``record`` is the content of `run.json`.
- ``metric`` is the main error: "mape", or "mae" where load near zero makes percentages mislead.
- ``ranked_by`` is the metric that ranks: the main error, or "pinball", the error of quantiles.
- ``ranking`` has each ranked model's ``score`` and p-values, best first.
- ``series_wins`` is None unless many series are ranked, by errors relative to the best model's.
- ``models`` has the ranked models, best first, and then the unranked ones.
- ``causal_models`` are the models that read no future data, best first.
- ``probabilistic_models`` are those with intervals or quantiles.
- ``repairs`` has the ``count`` of each ``kind`` of repair to each series.
"""

from collections import Counter
from collections.abc import Iterator

from forecasting.evaluation.significance import MIN_SHARE_SCORED
from forecasting.fleet.skipped import SkippedSeries, describe_skipped
from forecasting.report.data_warnings import (
    FALLBACK_DESCRIPTIONS,
    describe_kind_counts,
    describe_noticed_sums,
    describe_shifted_level,
    describe_unused_input,
)
from forecasting.report.findings import Findings
from forecasting.report.formatting import MINUTE_LENGTH, format_number
from forecasting.series.screen.screened import count_kinds
from forecasting.wording import format_count, format_list

_MAX_MODELS_NAMED = 4
_MAX_REASON_CHARACTERS = 200


def list_cautions(findings: Findings) -> list[str]:
    """Return each caution that applies to the run, as a sentence or a few."""
    return [
        *_describe_unscored_data(findings),
        *describe_noticed_sums(findings.record.get("noticed_sums", ())),
        *findings.record.get("event_notes", ()),
        *_describe_unlearned_events(findings),
        *_describe_unused_inputs(findings),
        *_describe_unranked_models(findings),
        *_describe_failed_fits(findings),
        *_describe_missing_members(findings),
        *_describe_suspect_readings(findings),
        *_describe_level_shifts(findings),
        *_describe_fallbacks(findings),
    ]


def list_cautions_and_repairs(findings: Findings) -> list[str]:
    """Return the cautions, and then a summary of the repairs, for outputs that have no table of repairs."""
    remarks = list_cautions(findings)
    counts = findings.repairs.groupby("kind", sort=False)["count"].sum().to_dict()
    if counts:
        scope = ", summed over the series" if findings.has_several_series else ""
        remarks.append(f"Found or repaired in the data{scope}: {describe_kind_counts(counts)}.")
    return remarks


def _describe_unscored_data(findings: Findings) -> Iterator[str]:
    """Tell of skipped series, of load that is too near zero for MAPE, and of missing readings."""
    record = findings.record
    skipped = [SkippedSeries(**fields) for fields in record.get("skipped", ())]
    if skipped:
        yield f"{describe_skipped(skipped)} See tables/skipped.csv."

    scoring = record["scoring"]
    if scoring["not_positive"]:
        yield (
            f"The percentage error (MAPE) leaves out {scoring['not_positive']:,} of {scoring['observed']:,} values, "
            "where load was zero or negative. The other errors (MAE, WAPE and MASE) include them."
        )
    if findings.metric != "mape":  # A run leads with MAE only if MAPE would mislead.
        caution = "The load comes near zero, where percentage errors (MAPE) mislead"
        # A run of many series has `series_wins`, and is ranked by relative errors whatever its load.
        if findings.series_wins is None and findings.ranked_by == "mae":
            caution += ", so MAE ranks the models"
        yield f"{caution}."

    # Each series records how many of its forecast values had no reading to be scored against.
    n_unobserved = sum(series["unobserved"] for series in record["series"])
    if n_unobserved:
        yield f"{format_count(n_unobserved, 'forecast value')} could not be scored, since the actual load is missing."


def _describe_unlearned_events(findings: Findings) -> Iterator[str]:
    """Count the events whose effect was to be learned, but which had no earlier one with their label."""
    events = findings.optional_table("events")
    if events is None:
        return
    count = events.row[events.earlier_events == 0].nunique()
    if count:
        yield f"{format_count(count, 'event')} had no earlier one to learn an effect from. See tables/events.csv."


def _describe_unused_inputs(findings: Findings) -> Iterator[str]:
    """Name each input that the default model could make no use of, with its commonest reason."""
    unused = findings.optional_table("unused_inputs")
    if unused is None:
        return
    for name, rows in unused.groupby("input", sort=False):
        scope = f" ({format_count(len(rows), 'series', 'series')})" if findings.has_several_series else ""
        yield f"{describe_unused_input(str(name), rows.reason.mode().iloc[0])}{scope}."


def _describe_unranked_models(findings: Findings) -> Iterator[str]:
    """Name the models that are not ranked, and say why. Those that read future data on purpose never are."""
    unranked = [model for model in findings.causal_models if model not in findings.ranking.index]
    if findings.ranked_by == "pinball":
        without_quantiles = [model for model in unranked if model not in findings.probabilistic_models]
        if without_quantiles:
            names = format_list(without_quantiles)
            yield f"Not ranked, since the ranking scores quantiles and they have none: {names}."
        unranked = [model for model in unranked if model not in without_quantiles]
    if unranked:
        yield (
            f"Not ranked, since under {MIN_SHARE_SCORED:.0%} of their forecasts could be scored: "
            f"{format_list(unranked)}. Their scores cover less data, so they can't be compared with the others."
        )


def _describe_failed_fits(findings: Findings) -> Iterator[str]:
    """Say how many fits failed, in which models, with what effect, and for which reason most often."""
    n_failed = findings.record["fits_failed"]
    if not n_failed:
        return
    failures = findings.run.tables["failures"]
    fits_by_model = failures.groupby("model").fits.sum().sort_values(ascending=False, kind="stable")
    commonest_reason, _ = Counter(failures.reason.fillna("")).most_common(1)[0]
    # A failure is `lost` if it left a forecast missing. Otherwise only one member of an ensemble (a mean of several
    # fits) failed. A row of the table may stand for several `fits`.
    if failures.lost.any():
        effect = "Some forecasts are missing as a result."
    else:
        effect = "No forecast is missing, since their ensembles went on without them."
    yield (
        f"{format_count(n_failed, 'fit')} failed, in {format_list(fits_by_model.index, _MAX_MODELS_NAMED)}. {effect} "
        f"The commonest reason: {commonest_reason.rstrip('.')[:_MAX_REASON_CHARACTERS]}. See tables/failures.csv."
    )


def _describe_missing_members(findings: Findings) -> Iterator[str]:
    """Name the combinations (means or selections of models) that had to forecast without some of their members.

    The ``headline_models``, which the main tables show, come first. A list that is cut short thus drops the variants
    that only vary a setting.
    """
    origin_counts = findings.record["short_handed"]  # The number of such origins, by combination.
    if not origin_counts:
        return
    headline_models = findings.record["scoring"]["headline_models"]
    combinations = sorted(origin_counts, key=lambda name: name not in headline_models)  # False sorts first.
    cases = (f"{name} at {format_count(origin_counts[name], 'origin')}" for name in combinations)
    yield f"Some combinations of models had to forecast with a member missing: {format_list(cases, _MAX_MODELS_NAMED)}."


def _describe_suspect_readings(findings: Findings) -> Iterator[str]:
    """Count the readings that look faulty, and say what the best model's errors would be if they were scored."""
    suspects = findings.optional_table("suspects")
    if suspects is not None:
        yield (
            "Some readings look faulty, and were hidden from the models: "
            f"{describe_kind_counts(count_kinds(suspects))}. See tables/suspects.csv."
        )

    # This table exists only if some suspect readings lie in the test period.
    scores_with_suspects = findings.optional_table("with_suspects")
    if scores_with_suspects is not None:
        n_unscored = sum(series["suspect_targets"] for series in findings.record["series"])
        model = findings.models[0]
        scores = scores_with_suspects.set_index("model").loc[model]
        yield (
            f"The scores leave out {format_count(n_unscored, 'forecast value')} whose actual reading is suspect. "
            f"If suspect readings are scored too, "
            f"{model} has MAPE {format_number(scores.mape, 2)}% and MAE {format_number(scores.mae)}."
        )


def _describe_level_shifts(findings: Findings) -> Iterator[str]:
    """Count the lasting changes in the level of the load, and describe the last one in their table as an example.

    From a change's ``time`` on, the load is ``offset`` + ``gain`` * the load as it would have been without any change.
    """
    shifts = findings.optional_table("lasting_changes")
    if shifts is None:
        return
    last = shifts.iloc[-1]
    yield (
        f"The data shows {format_count(len(shifts), 'lasting change')} in the level of the load. "
        f"From {last.time[:MINUTE_LENGTH]}, {last.series!r} is {describe_shifted_level(last.gain, last.offset)}. "
        "See tables/lasting_changes.csv."
    )
    if findings.optional_table("suggested_events") is not None:
        yield "No event explains these changes. The rows that would are in tables/suggested_events.csv."


def _describe_fallbacks(findings: Findings) -> Iterator[str]:
    """Say, for each kind of fallback, which models had it and at how many origins."""
    fallbacks = findings.optional_table("fallbacks")
    if fallbacks is None:
        return
    for kind, rows in fallbacks.groupby("kind", sort=False):
        origin_counts = rows.model.value_counts()
        models = (f"{model} (at {format_count(count, 'origin')})" for model, count in origin_counts.items())
        yield f"{format_list(models, _MAX_MODELS_NAMED)} {FALLBACK_DESCRIPTIONS[kind]}. See tables/fallbacks.csv."
