"""Say what differs between two runs: their studies' settings, and what they were given."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from forecasting.errors import InputError
from forecasting.store.stored_forecasts import StoredForecasts
from forecasting.study.schema import Study
from forecasting.wording import format_count, format_list

_LABELS = ("name", "about")
"""The keys of a study that change no forecast."""
_MAX_VALUE_CHARACTERS = 120


def list_differences(a: StoredForecasts, b: StoredForecasts) -> list[str]:
    """Return a sentence for each difference between the runs `a` and `b`, other than in their forecasts and actuals."""
    sentences = []
    if a.study and b.study:
        settings_a = dict(_flatten(_add_defaults(a.study)))
        settings_b = dict(_flatten(_add_defaults(b.study)))
        for key in dict.fromkeys([*settings_a, *settings_b]):
            if key not in _LABELS and settings_a.get(key) != settings_b.get(key):
                sentences.append(
                    f"{key} is {_show(settings_a.get(key))} in A, and {_show(settings_b.get(key))} in B."
                )
    else:
        sentences.append(
            "The studies can't be compared, since a nightly folder has no record of its own yet."
        )

    for label, run, other in (("A", a, b), ("B", b, a)):
        other_series = set(other.series)
        own_series = [name for name in run.series if name not in other_series]
        if own_series:
            count = format_count(len(own_series), "series", "series")
            sentences.append(f"Only {label} has {count}: {format_list(own_series)}.")
        favours = sorted(set(run.observed_inputs) - set(other.observed_inputs))
        if favours:
            sentences.append(
                f"Only {label} was given observed {format_list(favours)} in place of a forecast."
            )

    if a.data_fingerprint and b.data_fingerprint and a.data_fingerprint != b.data_fingerprint:
        sentences.append("The data that they read differs.")
    if a.version and b.version and a.version != b.version:
        sentences.append(f"A was made by rollcast {a.version}, and B by {b.version}.")
    return sentences


def _add_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Return stored `settings` with the keys that were added to rollcast since, or as they are if they don't parse."""
    try:
        return Study.parse(settings, "the stored study").described()
    except InputError:
        return settings


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value of nested `settings` with its dotted key, such as ``data.timezone``."""
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _show(value: Any) -> str:
    text = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _MAX_VALUE_CHARACTERS else f"{text[:_MAX_VALUE_CHARACTERS]}..."
