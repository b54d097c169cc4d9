"""Apply a study's cleaning rules to a series, and bring the series and its inputs to the study's step.

The rules only set values missing. Each value is tested against earlier values alone, so no rule can leak the future
into a backtest. No load is filled here.

This is the last step of reading. An *input* is a covariate such as temperature. Its *availability* is "past" if a value
is known only once its interval is over, "ahead" for a forecast, or "observed" for a measurement that stands in for a
forecast. Its *vintages* are the versions of its values that were issued at different times. A `Repair` reports one kind
of change to the user, with a count and a sentence.

An input that was read with stations or times of issue holds its rows in `vintages`, whose `keep_newest` leaves the
last-issued value of each time. `rules` are the settings ``data.clean``, in which `screen` turns on the detection of
faulty values. `find_interval_edges` gives the bounds of a step's intervals, in seconds since 1970.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading.merging.interpolation import interpolate_rows, is_continuous
from forecasting.reading.merging.regular import trim_missing_ends
from forecasting.reading.merging.vintages import resample_vintages, vintages_to_series
from forecasting.reading.spec import CleanSpec, DataSpec, InputSpec
from forecasting.reading.stations.merge import merge_stations
from forecasting.series import zones
from forecasting.series.load_series import InputSeries, LoadSeries, Repair, merge_repairs
from forecasting.series.resampling import average_over_intervals, find_interval_edges
from forecasting.series.vintages import Vintages
from forecasting.settings import DAY_MINUTES
from forecasting.wording import format_count

# A longer step is refused if it would lose over this share of the intervals, and those are more than a few.
_MAX_PARTIAL_SHARE = 0.5
_MIN_INTERVALS_JUDGED = 5
# A zero is unusual if the week before it stayed above this share of that week's peak.
_MIN_SHARE_OF_PEAK = 0.1
# A spike is measured from the range between these quantiles of the week before it.
_LOW_QUANTILE = 0.05
_HIGH_QUANTILE = 0.95

ResampledInputs = dict[tuple[int, int, int], tuple[InputSeries, InputSeries]]
"""Inputs before and after resampling, by the identity of the first, the load's own step and the study's.

Many series often have the very same input, and this lets them share the result too.
"""


def clean_and_resample(
    series: LoadSeries, spec: DataSpec, shared_inputs: ResampledInputs | None = None
) -> LoadSeries:
    """Clean a series that is still at its files' own step, and resample it and its inputs to the study's step.

    The study's step is ``data.step``, and by default the series' own. Raises `InputError` if that is no multiple of the
    series' step, or if no value is left.
    """
    values, repairs = _apply_rules(series.values, DAY_MINUTES // series.step_minutes, spec.clean)
    versions = series.versions
    if versions and spec.clean.zeros == "missing":
        versions = versions.take(versions.values != 0)

    step_minutes = spec.step.minutes if spec.step else series.step_minutes
    if step_minutes % series.step_minutes:
        raise InputError(
            f"{series.name!r} has a step of {series.step_minutes} minutes, which can't be averaged to "
            f"{spec.step}. Set data.step to a multiple of it."
        )
    if step_minutes != series.step_minutes:
        values, is_complete = _downsample(values, series.step_minutes, step_minutes, series.timezone)
        repairs += _report_intervals(
            "partial",
            values.index[values.notna() & ~is_complete],
            "Intervals that lack some of their finer readings were set to missing",
        )
        if (
            (values.notna() & ~is_complete).sum()
            > _MAX_PARTIAL_SHARE * values.count()
            > _MIN_INTERVALS_JUDGED
        ):
            raise InputError(
                f"most intervals of {spec.step} lack some readings of {series.name!r}, and would be left out. "
                "Take data.step out, or make it shorter."
            )
        values = values.where(is_complete)
        if versions:
            versions = resample_vintages(
                versions, series.step_minutes, step_minutes, series.timezone, needs_all=True
            )
    values = trim_missing_ends(values, series.name)

    inputs, input_repairs = _clean_inputs(
        series, values, spec, step_minutes, {} if shared_inputs is None else shared_inputs
    )
    notes = (*series.inferred_format.notes, *_note_nonpositive_values(values, spec.clean))
    return replace(
        series,
        values=values.rename(series.name),
        step_minutes=step_minutes,
        versions=versions,
        inputs=inputs,
        repairs=merge_repairs([*series.repairs, *repairs, *input_repairs, *_report_gaps(values)]),
        inferred_format=replace(series.inferred_format, notes=notes),
    )


def _apply_rules(values: pd.Series, steps_per_day: int, rules: CleanSpec) -> tuple[pd.Series, list[Repair]]:
    """Set zeros and spikes missing, as far as `rules` ask for that.

    `rules.zeros` is "keep", "missing" for all zeros, or "unusual" for those in a load that has stayed well above zero.
    `rules.spikes` is the threshold for `_find_spikes`, or None.
    """
    repairs = []
    if rules.zeros != "keep":
        is_dropped = values == 0
        if rules.zeros == "unusual":
            is_dropped &= _mark_well_above_zero(values, steps_per_day)
        text = "Zeros were set to missing, as data.clean.zeros asks"
        repairs += _report_intervals("zeros", values.index[is_dropped], text)
        values = values.mask(is_dropped)
    if rules.spikes:
        spike_times = _find_spikes(values, steps_per_day, rules.spikes)
        text = (
            "Values far outside the range of the week before were set to missing, as data.clean.spikes asks"
        )
        repairs += _report_intervals("spikes", spike_times, text)
        values = values.mask(values.index.isin(spike_times))
    return values, repairs


def _mark_well_above_zero(values: pd.Series, steps_per_day: int) -> pd.Series:
    """Mark the times up to which the last week's worth of non-zero values stayed above a tenth of their peak.

    Earlier zeros are ignored, so that every zero of a long outage is judged by the week before the outage. Nothing is
    marked until there is a day's worth of values.
    """
    week = values[values.notna() & (values != 0)].rolling(7 * steps_per_day, min_periods=steps_per_day)
    is_well_above = week.min() > _MIN_SHARE_OF_PEAK * week.max()
    return is_well_above.reindex(values.index, method="ffill", fill_value=False)


def _find_spikes(values: pd.Series, steps_per_day: int, max_widths: float) -> pd.DatetimeIndex:
    """Return the times of the values outside ``[low - k * (high - low), high + k * (high - low)]``.

    These are Tukey's fences, with ``k = max_widths``, and with the 5th and 95th percentiles of the previous week's
    worth of values in place of the quartiles. After a week in which those percentiles are equal, nothing is a spike.
    Nor is anything tested until there is a day's worth of earlier values, and at least seven.
    """
    known = values.dropna()
    week = known.shift().rolling(7 * steps_per_day, min_periods=max(steps_per_day, 7))
    low = week.quantile(_LOW_QUANTILE)
    high = week.quantile(_HIGH_QUANTILE)
    margin = (max_widths * (high - low)).where(high > low)
    return known.index[(known < low - margin) | (known > high + margin)]


def _downsample(
    values: pd.Series, from_minutes: int, to_minutes: int, zone: str
) -> tuple[pd.Series, np.ndarray]:
    """Return the mean of the known values in each coarser interval, and whether they cover all of that interval."""
    starts = zones.to_seconds(values.index)
    edges = find_interval_edges(starts[0], starts[-1], to_minutes * 60, zone)
    lengths = np.diff(starts, append=starts[-1] + from_minutes * 60)
    mean, is_complete = average_over_intervals(edges, starts, lengths, values.to_numpy())
    return pd.Series(mean, zones.to_index(edges[:-1], zone)), is_complete


def _clean_inputs(
    series: LoadSeries, load: pd.Series, spec: DataSpec, step_minutes: int, shared_inputs: ResampledInputs
) -> tuple[dict[str, InputSeries], list[Repair]]:
    """Merge the stations of each input, and resample it. `load` is the cleaned load, from which weights are learned.

    An input with learned weights gets a companion input, ``NAME (plain mean)``, in which its stations count equally.
    The difference between the two shows models when the weather is uneven across the stations.
    """
    inputs = {}
    repairs = []
    for name, raw_input in series.inputs.items():
        input_spec = spec.inputs.get(name, InputSpec())  # Fetched weather has no settings of its own.
        merged, station_repairs = _merge_input_stations(name, raw_input, input_spec, load, spec.clean)
        repairs += station_repairs
        key = (id(merged), series.step_minutes, step_minutes)
        _, inputs[name] = shared_inputs.get(key) or (merged, _resample_input(merged, series, step_minutes))
        if merged is raw_input:
            shared_inputs[key] = (merged, inputs[name])

        has_learned_weights = bool(merged.weights) and input_spec.weights is None
        if has_learned_weights:
            equal_spec = input_spec.replace(weights="equal")
            plain_mean, _ = _merge_input_stations(name, raw_input, equal_spec, load, spec.clean)
            companion = replace(plain_mean, unweighted_mean_of=name)
            inputs[f"{name} (plain mean)"] = _resample_input(companion, series, step_minutes)
    return inputs, repairs


def _merge_input_stations(
    name: str, raw_input: InputSeries, spec: InputSpec, load: pd.Series, rules: CleanSpec
) -> tuple[InputSeries, list[Repair]]:
    """Merge the stations of an input that was read with stations or times of issue. Any other is returned as it is.

    If `rules.screen` is set, faulty values such as -999 are left out first. The input keeps its vintages only if it has
    times of issue and is not "observed": a measurement that stands in for a forecast must count as known before it was
    issued.
    """
    if raw_input.vintages is None or raw_input.step_minutes is None:
        return raw_input, []
    vintages, weights, repairs = merge_stations(
        name, raw_input.vintages, raw_input.step_minutes, spec, load, screen=rules.screen
    )
    zone = str(load.index.tz)
    values = vintages_to_series(vintages.keep_newest(), raw_input.step_minutes, zone).rename(name)
    keeps_vintages = vintages.is_dated and raw_input.availability != "observed"
    merged = replace(raw_input, values=values, vintages=vintages if keeps_vintages else None, weights=weights)
    return merged, repairs


def _resample_input(input_series: InputSeries, series: LoadSeries, step_minutes: int) -> InputSeries:
    """Bring an input of `series` to the study's step. Finer values are averaged, and coarser ones interpolated.

    A value is repeated instead if it covers an hour or less or over six, or if the input is not continuous.
    Unlike the load, an input keeps the mean of an interval that lacks some finer values. A `step_minutes` of None means
    that an input is at the step of its load.
    """
    zone = series.timezone
    input_series = _interpolate_input(
        input_series, input_series.step_minutes or series.step_minutes, step_minutes, zone
    )
    input_minutes = input_series.step_minutes or series.step_minutes
    if input_series.vintages:
        vintages = resample_vintages(input_series.vintages, input_minutes, step_minutes, zone)
        values = vintages_to_series(vintages.keep_newest(), step_minutes, zone)
        return replace(input_series, values=values, step_minutes=None, vintages=vintages)

    if input_minutes == step_minutes:
        values = input_series.values
    elif input_minutes < step_minutes:
        values, _ = _downsample(input_series.values, input_minutes, step_minutes, zone)
    else:
        values = _repeat_values(input_series, input_minutes, step_minutes, zone)
    return replace(input_series, values=values, step_minutes=None)


def _interpolate_input(
    input_series: InputSeries, input_minutes: int, step_minutes: int, zone: str
) -> InputSeries:
    """Return an input with values between those that are some hours apart, or as it is if it has no use for any."""
    if input_series.availability == "past":
        return input_series
    known = input_series.values.dropna()
    rows = input_series.vintages or Vintages(
        zones.to_seconds(known.index), np.zeros(len(known), int), known.to_numpy()
    )
    fine_minutes = input_minutes if input_minutes <= 60 else math.gcd(input_minutes, step_minutes, 60)
    if input_minutes > 60 and step_minutes % input_minutes == 0:
        return input_series
    new_rows = interpolate_rows(rows, 60 * input_minutes, 60 * fine_minutes)
    if not len(new_rows.times) or not is_continuous(str(known.name), rows.values):
        return input_series

    # Values are repeated as well, so that the last one before a gap holds for its whole interval.
    repeated = resample_vintages(rows, input_minutes, fine_minutes, zone)
    columns = {
        name: np.append(getattr(new_rows, name), getattr(repeated, name))
        for name in ("times", "issued", "values")
    }
    is_first = ~pd.DataFrame(columns).duplicated(["times", "issued"]).to_numpy()
    filled = Vintages(columns["times"], columns["issued"], columns["values"]).take(is_first).sort_rows()
    return replace(
        input_series,
        values=vintages_to_series(filled.keep_newest(), fine_minutes, zone).rename(known.name),
        step_minutes=fine_minutes,
        vintages=filled if input_series.vintages else None,
    )


def _repeat_values(input_series: InputSeries, from_minutes: int, to_minutes: int, zone: str) -> pd.Series:
    """Repeat each value of a coarse input at a finer step, without interpolating."""
    starts = zones.to_seconds(input_series.values.index)
    # Value i holds from bounds[i] until bounds[i + 1].
    bounds = np.append(starts, starts[-1] + from_minutes * 60)
    if input_series.availability == "past":
        # A daily mean, say, is known only once the day is over. So it holds from the day's last fine step, and through
        # most of the next day. Spreading it over its own day would leak the future. At an hourly step, Monday's mean
        # holds from Monday 23:00 until Tuesday 23:00.
        bounds = np.append(bounds[1:], bounds[-1] + from_minutes * 60) - to_minutes * 60
    fine_starts = find_interval_edges(bounds[0], bounds[-1] - 1, to_minutes * 60, zone)[:-1]
    fine_starts = fine_starts[fine_starts >= bounds[0]]
    coarse_positions = bounds.searchsorted(fine_starts, "right") - 1
    values = input_series.values.to_numpy()[coarse_positions]
    return pd.Series(values, zones.to_index(fine_starts, zone))


def _report_intervals(kind: str, times: pd.DatetimeIndex, text: str) -> list[Repair]:
    """Return one repair that counts `times` and names the first, or none if there are no times."""
    if not len(times):
        return []
    return [Repair(kind, len(times), f"{text}, first at {times[0]:%Y-%m-%d %H:%M}")]


def _report_gaps(values: pd.Series) -> list[Repair]:
    """Return a repair for the missing values of a series that starts and ends with a known one, if there are any."""
    is_missing = np.isnan(values.to_numpy())
    if not is_missing.any():
        return []
    # Known and missing values take turns, so the changes between them pair up as each gap's start and stop.
    starts, stops = np.flatnonzero(np.diff(is_missing, prepend=False)).reshape(-1, 2).T
    lengths = stops - starts
    longest = int(np.argmax(lengths))
    extent = f"{format_count(int(lengths[longest]), 'interval')} from {values.index[starts[longest]]:%Y-%m-%d %H:%M}"
    if len(starts) == 1:
        detail = f"Intervals without a value were left missing. There is one gap, of {extent}"
    else:
        detail = f"Intervals without a value were left missing. The longest of the {len(starts):,} gaps is {extent}"
    return [Repair("gaps", int(is_missing.sum()), detail)]


def _note_nonpositive_values(values: pd.Series, rules: CleanSpec) -> list[str]:
    """Return a note for the user if any values are zero or negative."""
    count = int((values.to_numpy() <= 0).sum())
    if not count:
        return []
    treatment = "Such values count as load"
    if rules.screen:
        treatment += ", unless they are found to be suspect"
    subject = format_count(count, "value is", "values are")
    return [f"{subject} zero or negative. {treatment}. To drop all zeros, set data.clean.zeros."]
