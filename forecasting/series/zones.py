"""Time zones, and wall times that occur twice or never. Times are seconds since 1970."""

import difflib
import re
import zoneinfo
from functools import cache

import numpy as np
import pandas as pd

HOUR, DAY = 3600, 86400
NONE = np.iinfo(np.int64).min
"""Stands for a time that does not exist, or could not be read."""


def fixed_zone(offset: float) -> str | None:
    """The zone that stays a whole number of hours from UTC."""
    hours, rest = divmod(int(offset), HOUR)
    if rest or not -12 <= hours <= 14:
        return None
    return f"Etc/GMT{-hours:+d}" if hours else "UTC"


def fixed_offset(zone: str) -> int | None:
    """The reverse: such a zone's seconds from UTC."""
    return (
        0 if zone == "UTC" else -int(zone[7:]) * HOUR if zone.startswith(("Etc/GMT+", "Etc/GMT-")) else None
    )


def zone_label(zone: str) -> str:
    """A zone's name, with ``UTC+10`` for ``Etc/GMT-10``, whose sign misleads."""
    return f"UTC{-int(zone[7:]):+d}" if re.fullmatch(r"Etc/GMT[-+]\d+", zone) else zone


def describe(zone: str) -> str:
    """A zone's name, and its label where that differs."""
    return zone if zone_label(zone) == zone else f"{zone} (fixed {zone_label(zone)})"


def to_index(instants: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """Instants as a pandas index."""
    return pd.DatetimeIndex(instants * 1_000_000, dtype=_zoned(zone), copy=False)


@cache
def _zoned(zone: str) -> pd.DatetimeTZDtype:
    return pd.DatetimeTZDtype("us", zone)


def to_seconds(index: pd.DatetimeIndex) -> np.ndarray:
    """The instants of a zone-aware index, or the wall times of a naive one."""
    return np.asarray(index.as_unit("s").asi8)


def to_micros(index: pd.DatetimeIndex) -> np.ndarray:
    """The same in microseconds, which most indexes hold already."""
    return np.asarray((index if index.unit == "us" else index.as_unit("us")).asi8)


def to_wall(instants: np.ndarray, zone: str) -> np.ndarray:
    """What the zone's clocks show at each instant."""
    if (fixed := fixed_offset(zone)) is not None:
        return instants + fixed
    return to_seconds(to_index(instants, zone).tz_localize(None))


def to_instants(wall: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last instant at which the clocks show each wall time; `NONE` if they never do."""
    index = pd.DatetimeIndex(wall.view("datetime64[s]"))
    first = to_seconds(index.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")).copy()
    last = first.copy()
    odd = np.flatnonzero(first == NONE)
    if len(odd):
        both = [
            to_seconds(index[odd].tz_localize(zone, ambiguous=np.full(len(odd), summer), nonexistent="NaT"))
            for summer in (True, False)
        ]
        first[odd], last[odd] = np.minimum(*both), np.maximum(*both)
    return first, last


def first_instants(wall: np.ndarray, zone: str) -> np.ndarray:
    """When the clocks first show each wall time or, if they skip it, the hour after. A day may start at 01:00."""
    first = to_instants(wall, zone)[0]
    skipped = first == NONE
    first[skipped] = to_instants(wall[skipped] // HOUR * HOUR + HOUR, zone)[0]
    return first


def show(wall: int) -> str:
    """A wall time as users write it."""
    return str(np.datetime64(int(wall), "s")).replace("T", " ").removesuffix(":00")


def check_zone(name: str) -> str:
    """`name` as `zoneinfo` spells it. A whole-hour offset such as ``UTC+10`` becomes its fixed zone."""
    hours = name.upper().removeprefix("UTC").removeprefix("GMT").removesuffix(":00")
    if hours[:1] in ("+", "-") and hours[1:].isdecimal() and (fixed := fixed_zone(int(hours) * HOUR)):
        return fixed
    if name[:1].isupper():
        try:
            return zoneinfo.ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            pass
    zones = {zone.lower(): zone for zone in sorted(zoneinfo.available_timezones())}
    word = name.lower().replace(" ", "_")
    if word in zones:
        return zones[word]
    zones |= {key.rpartition("/")[2]: zone for key, zone in zones.items()}
    near = difflib.get_close_matches(word, zones, n=1, cutoff=0.75)
    hint = f"Did you mean {zones[near[0]]!r}?" if near else "Write it like 'Europe/Lisbon' or 'UTC+10'."
    raise ValueError(f"{name!r} is not a time zone. {hint}")
