"""Reading a study's hierarchy and its ratings, from the study file itself or from the files that it names.

A rating is a limit on a series' load, such as a transformer's capacity. `DataSpec` is the study's ``[data]`` table,
which says where else a file may lie and how it is encoded. A `NamePattern` is the set of titles that a column may have.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Self

import numpy as np

from forecasting.errors import InputError, suggest_briefly
from forecasting.network.settings import HierarchySettings, RatingSettings
from forecasting.network.tree import Tree
from forecasting.reading.merging.by_series import read_series_rows
from forecasting.reading.small_tables import parse_lone_number
from forecasting.reading.spec import DataSpec
from forecasting.reading.tables.date_text import parse_lone_time
from forecasting.reading.tables.vocabulary import NamePattern
from forecasting.series.events import Event
from forecasting.series.network_role import Rating, find_limits
from forecasting.store.integrity import checksum
from forecasting.wording import format_count, make_printable

_PARENT_COLUMNS = {"parent": NamePattern(whole="parent(?: id| name| series)?")}
_RATING_COLUMNS = {
    "upper": NamePattern(whole="upper(?: limit| rating)?(?: [kmg]?(?:w|wh|va))?"),
    "lower": NamePattern(whole="lower(?: limit| rating)?(?: [kmg]?(?:w|wh|va))?"),
    "start": NamePattern(words="start|begin|from"),
    "end": NamePattern(words="end|stop|to|until"),
}


@dataclass(frozen=True)
class NetworkTables:
    """The content of a study's ``[hierarchy]``, ``[ratings]`` and ``[events]``. It is empty if the study has none.

    Attributes
    ----------
    tree : Tree
        The hierarchy.
    ratings : dict
        The ratings of each series that is named. Where several hold at once, the last counts.
    common_ratings : tuple of Rating
        The ratings that apply to every series, unless it has its own.
    locations : dict
        Where each series is first named, such as ``tree.csv, line 5``, for error messages.
    events : tuple of Event
        The rows of the study's ``[events]``, which the study reads itself.
    """

    tree: Tree
    ratings: dict[str, list[Rating]]
    common_ratings: tuple[Rating, ...]
    locations: dict[str, str]
    events: tuple[Event, ...] = ()

    @classmethod
    def read(
        cls, hierarchy: HierarchySettings | None, ratings: RatingSettings | None, spec: DataSpec
    ) -> Self:
        """Read both tables. A fault raises `InputError`, with the key or with the file and its line."""
        locations: dict[str, str] = {}
        tree = _read_tree(hierarchy, spec, locations) if hierarchy else Tree({})
        if ratings is None:
            return cls(tree, {}, (), locations)

        upper = ratings.upper if isinstance(ratings.upper, float) else math.nan
        lower = ratings.lower if isinstance(ratings.lower, float) else math.nan
        common_ratings = (_make_rating("ratings", upper, lower),)
        ratings_by_series = _collect_study_ratings(ratings, locations)
        if ratings.file:
            for name, dated_ratings in _read_rating_file(ratings.file, spec, locations).items():
                ratings_by_series.setdefault(name, []).extend(dated_ratings)
        tables = cls(tree, ratings_by_series, common_ratings, locations)
        for name in ratings_by_series:
            _check_overlaps(tables.ratings_of(name), f"{locations[name]}: the ratings of {name!r}")
        return tables

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the tree and the ratings, or "" without either. It tells that one of their files was edited."""
        if not self.locations:
            return ""
        return checksum(repr([sorted(self.tree.parents.items()), sorted(self.ratings.items())]).encode())

    def ratings_of(self, name: str) -> tuple[Rating, ...]:
        """Return the ratings of a series. Where several hold at once, the last counts."""
        ratings = (*self.common_ratings, *self.ratings.get(name, ()))
        return tuple(rating for rating in ratings if rating.has_limit)

    def describe(self, series_names: Collection[str]) -> list[str]:
        """Return a sentence each on the hierarchy, the ratings and the events, given the data's `series_names`."""
        tree = self.tree
        sentences = []
        if tree.parents:
            measured_count = sum(name in series_names for name in tree.children)
            outside_count = sum(name not in tree for name in series_names)
            sentences.append(
                f"The hierarchy has {max(tree.depths.values()) + 1} levels, with "
                f"{format_count(len(tree.leaves), 'series', 'series')} under "
                f"{format_count(len(tree.children), 'parent')} ({measured_count:,} measured). "
                f"It leaves out {outside_count:,} of the data's series."
            )
        rated_count = sum(bool(self.ratings_of(name)) for name in {*series_names, *tree.children})
        if rated_count:
            sentences.append(f"There are ratings for {format_count(rated_count, 'series', 'series')}.")
        if self.events:
            sentences.append(f"The table of events has {format_count(len(self.events), 'row')}.")
        return sentences

    def check_names(self, known_names: Collection[str]) -> None:
        """Raise `InputError` if a table names a series that is neither among `known_names` nor a parent."""
        unknown_names = [
            name for name in self.locations if name not in known_names and name not in self.tree.children
        ]
        if not unknown_names:
            return
        name = unknown_names[0]
        hint = suggest_briefly(name, {*known_names, *self.tree.children})
        message = (
            f"{self.locations[name]}: the data has no series {name!r}, and it is no parent. {hint} "
            "Correct the name, or take it out until the series has data."
        )
        if len(unknown_names) > 1:
            message += f" The same goes for {format_count(len(unknown_names) - 1, 'more name')}."
        raise InputError(make_printable(message))


def _read_tree(settings: HierarchySettings, spec: DataSpec, locations: dict[str, str]) -> Tree:
    """Return the hierarchy, and add to `locations` where each child is named."""
    if isinstance(settings.parents, Mapping):
        locations |= dict.fromkeys(settings.parents, "hierarchy.parents")
        return Tree(settings.parents)

    parents: dict[str, str] = {}
    file_name = "hierarchy.parents"
    for row in read_series_rows(spec, settings.parents, _PARENT_COLUMNS):
        (parent,) = row.cells
        if parents.setdefault(row.series, parent) != parent:
            raise row.make_error(
                f"{row.series!r} has the parent {parents[row.series]!r} on an earlier line. Keep one of them."
            )
        locations.setdefault(row.series, row.location)
        file_name = row.file_name
    if not parents:
        raise InputError("hierarchy.parents: the file gives no series a parent. Add a row such as m1,F1.")
    try:
        return Tree(parents)
    except InputError as error:
        raise InputError(f"{file_name}: {error}") from None


def _collect_study_ratings(settings: RatingSettings, locations: dict[str, str]) -> dict[str, list[Rating]]:
    """Return the ratings that the keys ``upper`` and ``lower`` give by name, and add those names to `locations`."""
    uppers = settings.upper if isinstance(settings.upper, Mapping) else {}
    lowers = settings.lower if isinstance(settings.lower, Mapping) else {}
    ratings = {}
    for name in uppers | lowers:
        locations.setdefault(name, "ratings.upper" if name in uppers else "ratings.lower")
        ratings[name] = [
            _make_rating(f"ratings of {name!r}", uppers.get(name, math.nan), lowers.get(name, math.nan))
        ]
    return ratings


def _read_rating_file(path: str, spec: DataSpec, locations: dict[str, str]) -> dict[str, list[Rating]]:
    """Return each series' ratings in the order of their starts, and add to `locations` where each series is named."""
    ratings: dict[str, list[Rating]] = {}
    for row in read_series_rows(spec, path, _RATING_COLUMNS, needs_all_columns=False):
        upper, lower, start, end = row.cells
        try:
            limits = (_parse_limit(upper), _parse_limit(lower))
            period = (
                parse_lone_time(start) if start else datetime.min,
                parse_lone_time(end) if end else datetime.max,
            )
        except ValueError as error:
            raise row.make_error(str(error)) from None
        rating = _make_rating(row.location, *limits, *period)
        if _contradicts(rating, ratings.get(row.series, ())):
            raise row.make_error(f"{row.series!r} has other limits for the same dates. Keep one of the rows.")
        ratings.setdefault(row.series, []).append(rating)
        locations.setdefault(row.series, row.location)

    if not any(rating.has_limit for series_ratings in ratings.values() for rating in series_ratings):
        raise InputError("ratings.file: the file has no limit. Fill in its column upper or lower.")
    return {name: _sort_and_join(series_ratings) for name, series_ratings in ratings.items()}


def _sort_and_join(ratings: list[Rating]) -> list[Rating]:
    """Sort one series' ratings by their starts, and the longest first among equal starts.

    A rating that ends a day before another starts, as in 31 March and 1 April, is meant to include its last day. It is
    extended to that start if that day would otherwise have no rating.
    """
    starts = {rating.start for rating in ratings}
    joined = []
    for rating in ratings:
        next_starts = [start for start in starts if start - rating.end == timedelta(days=1)]
        if next_starts and not any(other.start <= rating.end < other.end for other in ratings):
            rating = rating._replace(end=next_starts[0])
        joined.append(rating)
    return sorted(joined, key=lambda rating: (rating.start, datetime.max - rating.end))


def _check_overlaps(ratings: Sequence[Rating], where: str) -> None:
    """Raise an `InputError` that starts with `where` if, at any time, the `ratings` together have reversed limits."""
    changes = np.array([time for rating in ratings for time in (rating.start, rating.end)], "datetime64[us]")
    for upper, lower in zip(*find_limits(ratings, changes), strict=True):
        _make_rating(where, upper, lower)


def _contradicts(rating: Rating, others: Iterable[Rating]) -> bool:
    """Return whether one of `others` has the dates of `rating`, and another value for one of its limits."""
    for other in others:
        # A difference is NaN, and so not above zero, if either rating lacks that limit.
        differs = abs(other.upper - rating.upper) > 0 or abs(other.lower - rating.lower) > 0
        if differs and other.start == rating.start and other.end == rating.end:
            return True
    return False


def _make_rating(
    where: str, upper: float, lower: float, start: datetime = datetime.min, end: datetime = datetime.max
) -> Rating:
    """Return a rating, or raise an `InputError` that starts with `where` if its limits or its dates are reversed."""
    if lower >= upper:
        raise InputError(
            f"{where}: the lower limit {lower:g} is not below the upper limit {upper:g}. "
            "Swap them, or write a limit on reverse flow as a negative number."
        )
    if start >= end:
        raise InputError(
            f"{where}: it ends at {end:%Y-%m-%d %H:%M}, which is not after its start. The end is the first day on "
            "which the limit no longer holds."
        )
    return Rating(upper, lower, start, end)


def _parse_limit(text: str) -> float:
    """Parse a limit. An empty cell gives NaN. Raises `ValueError` with the remedy."""
    limit = parse_lone_number(text)
    if text and math.isnan(limit):
        raise ValueError(
            f"{text[:40]!r} is not a limit. Write a plain number in the load's unit, or leave the cell empty."
        )
    return limit
