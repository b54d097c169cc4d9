"""Series that are named by where their file lies: by the file, its folder, or a partition such as ``meter=12/``."""

import posixpath
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from urllib.parse import unquote

FILE, FOLDER = "file", "folder"
_ENDINGS = re.compile(
    r"(\.(csv|tsv|txt|dat|parquet|pq|xlsx?|jsonl?|ndjson|xml|gz|bz2|xz|zip))+$", re.IGNORECASE
)
_LEAST_FILES, _SAMPLE = 3, 6


def name_in_path(path: str, key: str | None) -> str | None:
    """What `path` says for `key`, if anything."""
    folder, file = posixpath.split(path)
    said = {FILE: _ENDINGS.sub("", file), FOLDER: posixpath.basename(folder)} | _partitions(path)
    return said.get(key or "")


def namings(paths: Sequence[str]) -> Iterator[tuple[str, list[int]]]:
    """Each key that might name the series, with the places of a few files that differ in it alone."""
    for key in _partitions(paths[0]) if paths else ():
        others = [str({k: v for k, v in _partitions(path).items() if k != key}) for path in paths]
        # Two files may be two versions of one series, but two partitions are not.
        if len(sample := _sample(paths, key, others)) > 1:
            yield key, sample
    for key, rest in ((FOLDER, posixpath.basename), (FILE, posixpath.dirname)):
        if len(sample := _sample(paths, key, list(map(rest, paths)))) >= _LEAST_FILES:
            yield key, sample


def _sample(paths: Sequence[str], key: str, rests: list[str]) -> list[int]:
    usual = Counter(rests).most_common(1)[0][0] if rests else None
    places = list(
        {name_in_path(paths[at], key): at for at, rest in enumerate(rests) if rest == usual}.values()
    )
    return places[:: -(-len(places) // _SAMPLE) or 1]


def _partitions(path: str) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {key: unquote(value) for key, _, value in pairs if key and value}
