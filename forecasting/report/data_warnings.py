"""Put repairs, suspect readings, level shifts and fallbacks into the words that every page and note uses.

- A *repair* is a change that was made in reading the data, such as dropping a duplicate row.
- A *suspect reading* is one that anomaly detection took for a fault, and hid from the models.
- A *level shift* is a change in the load's level, unit or sign that lasts.
- A *fallback* is a record that the forecast from one origin (start time) was implausible, or had too little history.

Stored results name repairs, suspect readings and fallbacks by a ``kind``. If it concerns an input (a covariate of the
load), the kind starts with that input's name, as in ``temperature.spike``.

The texts use a few more terms. The *step* is the time between readings, and an *interval* is one step of time. A
forecast input's *time of issue* is when that forecast was made. A *member* is one of the models that a combination
averages. An *overflow code* is a huge number that a meter sends in place of a reading.
"""

from collections.abc import Mapping, Sequence

from forecasting.derived.contract import COLD_START, FALLBACK_FORECAST, IMPLAUSIBLE_KEPT, MEMBER_LEFT_OUT
from forecasting.report.formatting import format_number
from forecasting.wording import format_count, format_list, format_quoted_list

FALLBACK_DESCRIPTIONS = {
    FALLBACK_FORECAST: "gave an implausible forecast, which was replaced by a fallback from the last two weeks' load",
    MEMBER_LEFT_OUT: "left out one of the combined models, whose forecast was implausible",
    IMPLAUSIBLE_KEPT: "gave a forecast far outside the range of the past load, which was not corrected",
    COLD_START: "had under three weeks of history, too little for its fitted models",
}
"""What happened at an origin, for each kind of fallback. The text follows the names of one or more models."""

FALLBACK_LABELS = {
    FALLBACK_FORECAST: "replaced by a fallback",
    MEMBER_LEFT_OUT: "one member left out",
    IMPLAUSIBLE_KEPT: "implausible forecast",
    COLD_START: "too little history",
}
"""A few words for each kind of fallback, which fit into the legend of a chart."""

_SUSPECT_NOUNS = {
    "spike": ("spike", "spikes"),
    "dip": ("dip", "dips"),
    "wrong_sign": ("reading with the wrong sign", "readings with the wrong sign"),
    "overflow": ("overflow code", "overflow codes"),
    "dropout": ("dropout to zero", "dropouts to zero"),
    "catch_up": ("catch-up after an outage", "catch-ups after an outage"),
    "stuck": ("stuck reading", "stuck readings"),
}
"""The singular and the plural for each kind of suspect reading."""

_REPAIR_STATEMENTS = {
    "added": ("part", "{was} added up to make the series"),
    "between_steps": ("row", "lay between two steps and {was} used only where no row fitted better"),
    "columns_passed_over": ("column", "held no load and {was} skipped"),
    "conflicts": ("interval", "had conflicting values"),
    "duplicates": ("duplicate row", "{was} left out"),
    "empty_series": ("series", "had no values and {was} left out"),
    "extra_rows": ("extra row", "{was} left out in favour of a row nearer the step"),
    "files_passed_over": ("file", "{was} skipped"),
    "forecast_rows": ("row", "held a forecast and {was} left out"),
    "future": ("value", "lay in the future and {was} left out"),
    "gaps": ("interval", "had no value"),
    "missing_marks": ("placeholder", "{was} read as missing"),
    "off_grid": ("timestamp", "{was} slightly off the step and {was} moved onto it"),
    "old_versions": ("row", "{was} replaced by a later version"),
    "other_kinds": ("row", "held another kind of reading and {was} left out"),
    "other_rows": ("row", "had no timestamp and {was} left out"),
    "partial": ("interval", "had incomplete data and {was} treated as missing"),
    "register": ("cumulative meter reading", "{was} converted to load"),
    "register_resets": ("interval", "{was} treated as missing because the meter's total fell or leapt"),
    "resampled": ("irregular reading", "{was} resampled"),
    "shifted": ("value", "started inside an interval and {was} counted for that interval"),
    "skipped_hour": ("row", "lay in the hour that a clock change skips and {was} left out"),
    "spikes": ("spike", "{was} treated as missing"),
    "step_change": ("value", "had a shorter step and {was} converted to the usual step"),
    "suspects": ("suspect value", "{was} hidden from the models"),
    "totals": ("row", "held a total and {was} left out"),
    "undated": ("value", "had no time of issue and {was} taken as measured"),
    "unsorted": ("row", "{was} out of time order and {was} sorted"),
    "zeros": ("zero", "{was} treated as missing"),
}
"""This maps a kind of repair to the thing that is counted and what is said of it. ``{was}`` becomes was or were."""

_MAX_KINDS = 8
"""A list of counts is cut short after this many kinds."""


def split_kind(kind: str) -> tuple[str, str]:
    """Split ``temperature.spike`` into the input's name and the kind. The load's own kinds have an empty name."""
    input_name, _, base_kind = kind.rpartition(".")
    return input_name, base_kind


def describe_suspect_kind(kind: str, count: int = 1) -> str:
    """Name a kind of suspect reading, as in ``spike in temperature``. The noun is plural unless `count` is 1."""
    input_name, base_kind = split_kind(kind)
    plain_words = base_kind.replace("_", " ")
    singular, plural = _SUSPECT_NOUNS.get(base_kind, (plain_words, plain_words))
    noun = singular if count == 1 else plural
    return f"{noun} in {input_name}" if input_name else noun


def describe_repair(kind: str, count: int) -> str:
    """State a repair without a full stop, as in ``48 suspect values of tmax_f were hidden from the models``."""
    input_name, base_kind = split_kind(kind)
    unknown_repair = ("value", "{was} repaired (" + base_kind.replace("_", " ") + ")")
    noun, predicate = _REPAIR_STATEMENTS.get(base_kind, unknown_repair)
    plural = "series" if noun == "series" else None  # With None, the noun gets an s.
    subject = format_count(count, noun, plural)
    if input_name:
        subject += f" of {input_name}"
    return f"{subject} {predicate.replace('{was}', 'was' if count == 1 else 'were')}"


def describe_kind_counts(counts: Mapping[str, int]) -> str:
    """Describe counts by kind, either of suspect readings or of repairs, without a full stop.

    Suspect readings give a list, as in ``24 dropouts to zero and 1 spike``. Repairs give statements, with semicolons
    between them. No counts give an empty string.
    """
    # No repair has the name of a kind of suspect reading, so the keys tell which of the two these are.
    if all(base_kind in _SUSPECT_NOUNS for _, base_kind in map(split_kind, counts)):
        phrases = (f"{count:,} {describe_suspect_kind(kind, count)}" for kind, count in counts.items())
        return format_list(phrases, _MAX_KINDS)

    statements = [describe_repair(kind, count) for kind, count in counts.items()]
    if len(statements) > _MAX_KINDS:
        n_omitted = len(statements) - (_MAX_KINDS - 1)
        statements[_MAX_KINDS - 1 :] = [f"there were {n_omitted:,} other kinds of repair"]
    return "; ".join(statements)


def describe_shifted_level(gain: float, offset: float) -> str:
    """Complete the sentence "The load is ...", after a level shift to `offset` + `gain` * the unshifted load.

    A shift either multiplies the load or adds to it, and a gain of zero means that the meter is stuck at `offset`. The
    "first level" is the one before any shift.
    """
    if gain == 0:
        return f"frozen at {offset:g}" if offset else "zero, as from a dead meter"
    if offset:
        direction = "above" if offset > 0 else "below"
        return f"{format_number(abs(offset))} {direction} its first level"
    if gain == 1:
        return "back at its first level"
    return f"at {gain:.3g} times its first level"


def describe_unused_input(name: str, reason: str) -> str:
    """State, without a full stop, that the default model can make no use of an input for this `reason`."""
    return f"auto makes no use of the input {name!r}, because {reason}"


def describe_noticed_sums(names: Sequence[str]) -> list[str]:
    """Return a sentence on the series that were found to be sums of other series, if there are any."""
    if not names:
        return []
    subject = (
        "is the sum of other series, so it is" if len(names) == 1 else "are sums of other series, so they are"
    )
    return [
        f"{format_quoted_list(names, max_items=4)} {subject} left out of the total of all series. To make the "
        "forecasts add up, give the study a [hierarchy]. `rollcast init` proposes one."
    ]
