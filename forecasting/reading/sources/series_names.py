"""Series that are named by the path of their file, and not by a column.

A *key* says which part of the path gives the name: ``"file"``, a pattern for the file's name such as
``"North * 2024"``, ``"folder"``, or the key of Hive-style partition folders, such as ``"meter"`` for ``meter=12/``.
A study gives it as ``data.series_column``. If it gives none, and the files contradict each other as one series, the
reader tries each key from `find_candidate_keys` on a few files.
In this module a *partition* is always such a ``key=value`` folder.
"""

import math
import posixpath
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import takewhile
from urllib.parse import unquote

FILE_KEY = "file"
FOLDER_KEY = "folder"

_EXTENSIONS = re.compile(
    r"(\.(csv|tsv|txt|dat|parquet|pq|xlsx?|jsonl?|ndjson|xml|gz|bz2|xz|zip))+$", re.IGNORECASE
)
"""One or more extensions of data files and archives, as in ``.csv.gz``. Any other dot is a part of the name."""
_WORD_BREAK = re.compile(r"([ _]+(?:- +)?|-)")
_MIN_PARTITIONS = 2
"""A partition key needs so many different values to be a candidate. ``meter=1`` and ``meter=2`` are two series."""
MIN_FILES = 3
"""A file or folder name needs so many different values. Just two could be an old and a corrected copy of one series."""
_MAX_SAMPLE_FILES = 6
"""The most files that are sampled for one key, since the caller has to parse each."""


def series_name_from_path(path: str, key: str | None) -> str | None:
    """Return the series name that `path` gives for `key`, or None if `key` is no part of this path."""
    folder, file_name = posixpath.split(path)
    name_by_key = {FILE_KEY: _EXTENSIONS.sub("", file_name), FOLDER_KEY: posixpath.basename(folder)}
    if key and key.count("*") == 1:
        prefix, suffix = key.split("*")
        match = re.fullmatch(f"{re.escape(prefix)}(.+){re.escape(suffix)}", name_by_key[FILE_KEY])
        return match[1] if match else name_by_key[FILE_KEY]
    name_by_key |= _parse_partitions(path)
    return name_by_key.get(key or "")


def choose_file_pattern(paths: Sequence[str], known_names: Collection[str]) -> str:
    """Return the key that names series by their files, without the words that all those names begin or end with.

    `known_names` are series that a study or its earlier runs have named. The pattern that gives most of those is taken,
    so that no name changes when a file is added. Words are kept if the names would otherwise be mere numbers.
    """
    file_names = sorted({str(series_name_from_path(path, FILE_KEY)) for path in paths})
    known_patterns = Counter(
        f"{''.join(parts[:start])}*{''.join(parts[stop:])}"
        for parts in map(_WORD_BREAK.split, file_names if known_names else ())
        for start in range(0, len(parts), 2)
        for stop in range(start + 1, len(parts) + 1, 2)
        if "".join(parts[start:stop]) in known_names
    )
    if known_patterns:
        ((pattern, _),) = known_patterns.most_common(1)
    else:
        pattern = _find_shared_words(file_names)
    return FILE_KEY if pattern == "*" or pattern.count("*") > 1 else pattern


def _find_shared_words(file_names: Sequence[str]) -> str:
    """Return the words that all `file_names` begin and end with, and a star between them."""
    # Words and the breaks between them take turns, so a word and its break are two parts.
    split_names = [_WORD_BREAK.split(name) for name in file_names]
    first = split_names[0]
    prefix_length = _count_shared([parts[:-1] for parts in split_names]) // 2 * 2
    suffix_length = _count_shared([parts[:prefix_length:-1] for parts in split_names]) // 2 * 2
    while prefix_length and not all(
        any(map(str.isalpha, "".join(parts[prefix_length : len(parts) - suffix_length])))
        for parts in split_names
    ):
        prefix_length -= 2
    return f"{''.join(first[:prefix_length])}*{''.join(first[len(first) - suffix_length :])}"


def _count_shared(lists: Sequence[list[str]]) -> int:
    """Count the first items that all `lists` have in common."""
    return len(list(takewhile(lambda items: len(set(items)) == 1, zip(*lists, strict=False))))


def find_candidate_keys(paths: Sequence[str]) -> Iterator[tuple[str, list[int]]]:
    """Yield each key that might name the series, with the indices of a few `paths` that give different names for it.

    The keys come in this order. Each is sampled from files that agree in something else, so that a difference between
    their values can be put down to the key:

    1. Each partition key of the first path, from files that agree in all other partitions.
    2. The folder, from files of the same name: ``a/2023.csv`` with ``b/2023.csv``, but not with ``b/2024.csv``.
    3. The file, from files in the same folder.
    """
    if not paths:
        return
    for key in _parse_partitions(paths[0]):
        # Each path's other partitions, as text so that they can be counted.
        other_partitions = [
            str({other: value for other, value in _parse_partitions(path).items() if other != key})
            for path in paths
        ]
        sample = _sample_paths(paths, key, other_partitions)
        if len(sample) >= _MIN_PARTITIONS:
            yield key, sample

    for key, rest_of_path in ((FOLDER_KEY, posixpath.basename), (FILE_KEY, posixpath.dirname)):
        sample = _sample_paths(paths, key, [rest_of_path(path) for path in paths])
        if len(sample) >= MIN_FILES:
            yield key, sample


def _sample_paths(paths: Sequence[str], key: str, remainders: list[str]) -> list[int]:
    """Return the indices of a few evenly spread paths that each give another name for `key`.

    `remainders` has, for each path, the part that must be the same in all sampled paths, such as the file's name when
    `key` is the folder. Only the paths that have the commonest remainder are sampled.
    """
    commonest, _ = Counter(remainders).most_common(1)[0]
    # Of several paths that give the same name, the last one is kept.
    index_by_name = {
        series_name_from_path(paths[index], key): index
        for index, remainder in enumerate(remainders)
        if remainder == commonest
    }
    indices = list(index_by_name.values())
    stride = math.ceil(len(indices) / _MAX_SAMPLE_FILES)
    return indices[::stride]


def _parse_partitions(path: str) -> dict[str, str]:
    """Return the key and the value of each folder in `path` that is named like ``key=value``."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {key: unquote(value) for key, _, value in pairs if key and value}
