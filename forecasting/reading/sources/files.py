"""From paths, folders, globs and URLs to the bytes of each file, unpacked."""

import bz2
import gzip
import io
import lzma
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from itertools import filterfalse
from typing import IO, Any

from fsspec import AbstractFileSystem

from forecasting.errors import InputError, RunError, TransientError
from forecasting.files import is_database, is_path, open_location
from forecasting.reading import limits
from forecasting.wording import printable

_MAGIC = re.compile(r"[*?\[]")
_HIDDEN = re.compile(r"(^|/)(\.[^./]|~\$|__MACOSX|_SUCCESS$|_(common_)?metadata$)")
_NOT_DATA = re.compile(
    r"^(readme|licen[cs]e)|\.(md|rst|pdf|docx?|pptx?|png|jpe?g|svg|html?|toml|ya?ml|py|ipynb|log|bak|part)$",
    re.IGNORECASE,
)
_NO_TABLE = "is not a data file. Give CSV, xlsx, xls, Parquet, JSON or XML files."
_STREAMS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


@dataclass(frozen=True)
class File:
    """One file's content. It is `optional` when it was only found in a folder, a glob or an archive.

    One that can't be unpacked has the `damage` in words, to be raised when it is read.
    """

    name: str
    content: bytes
    optional: bool
    damage: str | None = None


@dataclass(frozen=True)
class Listed:
    """A file that is not yet read: `path` on the file system of `source`.

    Attributes
    ----------
    changed : float, optional
        When a local file was last written.
    pattern : str, optional
        Picks among its members, if it is an archive.
    """

    name: str
    source: str
    path: str
    size: int
    changed: float | None
    optional: bool
    pattern: str | None

    @property
    def is_on_the_web(self) -> bool:
        """Then it is read whole, in one request, since its server may not give parts of it."""
        return self.source.lower().startswith(("http://", "https://"))

    @contextmanager
    def opened(self, **options: Any) -> Iterator[IO[bytes]]:
        """Its bytes as a stream."""
        with _reaching(self.name), open_location(self.source)[0].open(self.path, "rb", **options) as stream:
            yield stream

    def read(self, passed: list[str]) -> Iterator[File]:
        """The file, or those that it unpacks to."""
        _check_size(self.size, limits.FILE_BYTES, self.name, "is")
        with self.opened(**({"block_size": 0} if self.is_on_the_web else {})) as stream:
            file = File(self.name, _read(stream, limits.FILE_BYTES, self.name, "is"), self.optional)
        return _unpack(file, self.pattern, passed, [limits.UNPACKED_BYTES], 0)

    def is_here(self) -> bool:
        """Whether this machine sees the very file that was listed."""
        try:
            about = open_location(self.source)[0].info(self.path)
        except Exception:  # Each remote file system has exceptions of its own.
            return False
        return (about["size"] or 0, about.get("mtime")) == (self.size, self.changed)


def list_files(sources: Sequence[str], pattern: str | None, passed: list[str]) -> list[Listed]:
    """The files of `sources`, in the order given and then by name.

    Parameters
    ----------
    pattern : str, optional
        A glob that picks among the files of a folder or an archive.
    passed : list of str
        Receives a sentence for each file that is plainly not data.
    """
    listed: dict[tuple[int, str], Listed | None] = {}
    for source in sources:
        with _reaching(source):
            fs, path = open_location(source)
            named = _file_info(fs, path)
            paths = {path: named} if named else _expand(fs, path, source, pattern)
        for found, about in sorted(paths.items()):
            name = printable(source if named else _shown(source, path, found))
            if (id(fs), found) in listed:
                continue
            listed[id(fs), found] = None
            if not named and _NOT_DATA.search(posixpath.basename(found)):
                passed.append(f"{name} {_NO_TABLE}")
                continue
            optional = not (named or (pattern and _picked(found, pattern)))
            size, changed = about["size"] or 0, about.get("mtime")
            listed[id(fs), found] = Listed(
                name, source, found, size, changed, optional, pattern if named else None
            )
    return list(filter(None, listed.values()))


def read_files(sources: Sequence[str], pattern: str | None, passed: list[str]) -> Iterator[File]:
    """The content of what `list_files` gives."""
    return (file for one in list_files(sources, pattern, passed) for file in one.read(passed))


def beside(name: str, sources: Sequence[str]) -> str:
    """Where a relative name or glob is found: in or beside one of `sources`, else as it stands."""
    if not is_path(name) or posixpath.isabs(name) or name.startswith("~"):
        return name
    for source in filterfalse(is_database, sources):
        with _reaching(source):
            fs, path = open_location(source)
            folder = source if not _file_info(fs, path) and fs.isdir(path) else posixpath.dirname(source)
            candidate = posixpath.join(folder, name)
            fs, path = open_location(candidate)
            if fs.exists(path) or _glob(fs, path):
                return candidate
    return name


@contextmanager
def _reaching(source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError):
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{printable(source)}: there is no such file or folder. Check the path.") from None
    except PermissionError:
        raise InputError(f"{printable(source)}: access is denied. Check your rights to it.") from None
    except Exception as error:  # Each remote file system has exceptions of its own.
        kind = TransientError if "://" in source else InputError
        raise kind(printable(f"{source} can't be read: {error}")) from None


def _file_info(fs: AbstractFileSystem, path: str) -> dict[str, Any] | None:
    try:
        about = fs.info(path)
    except FileNotFoundError:
        return None
    return None if about["type"] == "directory" else about


def _glob(fs: AbstractFileSystem, path: str) -> dict[str, dict[str, Any]]:
    if not _MAGIC.search(path):
        return {}
    found = fs.glob(path, detail=True) or fs.glob(path.replace("[", "[[]"), detail=True)
    return {p: about for p, about in found.items() if not _HIDDEN.search(posixpath.basename(p))}


def _expand(fs: AbstractFileSystem, path: str, source: str, pattern: str | None) -> dict[str, dict[str, Any]]:
    paths = {}
    for found, about in ({path: {"type": "directory"}} if fs.isdir(path) else _glob(fs, path)).items():
        if about["type"] != "directory":
            paths[found] = about
            continue
        for depth in (1, None):  # Subfolders count only when the folder itself has no table.
            inside = fs.find(found, maxdepth=depth, detail=True)
            chosen = {p: inside[p] for p in inside if _picked(p[len(found) :].lstrip("/"), pattern)}
            if not all(_NOT_DATA.search(posixpath.basename(p)) or p.endswith(".json") for p in chosen):
                break
        if not chosen:
            wanted = f"no file that matches {pattern!r}" if pattern else "no files"
            raise InputError(f"{printable(source)}: the folder has {wanted}. Check the path.")
        paths |= chosen
    if not paths:
        raise FileNotFoundError(path)
    # A listing describes a link, and not what it points to.
    return {p: fs.info(p) if about.get("islink") else about for p, about in paths.items()}


def _picked(name: str, pattern: str | None) -> bool:
    names = (name.lower(), posixpath.basename(name).lower())
    return not _HIDDEN.search(name) and any(fnmatchcase(n, (pattern or "*").lower()) for n in names)


def _shown(source: str, path: str, found: str) -> str:
    """`found` with the start that the user typed."""
    if found.startswith(path.rstrip("/") + "/"):
        return source.rstrip("/") + found[len(path.rstrip("/")) :]
    if posixpath.dirname(found) == posixpath.dirname(path):
        return posixpath.join(posixpath.dirname(source), posixpath.basename(found))
    return found


def _check_size(size: int, limit: int, name: str, verb: str) -> None:
    if size > limit:
        raise InputError(
            f"{name} {verb} more than the limit of {limit / 2**20:,.0f} MB. Split it into several files."
        )


def _read(stream: Any, limit: int, name: str, verb: str) -> bytes:
    blocks, size = [], 0
    while block := stream.read(2**22):
        size += len(block)
        _check_size(size, limit, name, verb)
        blocks.append(block)
    return b"".join(blocks)


def _unpack(
    file: File, pattern: str | None, passed: list[str], room: list[int], depth: int
) -> Iterator[File]:
    """`room` holds the bytes that the outermost file may still unpack to."""
    opener = next((o for magic, o in _STREAMS.items() if file.content.startswith(magic)), None)
    if opener is None and not file.content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        yield file
        return
    if depth >= limits.ARCHIVE_DEPTH:
        raise InputError(f"{file.name} has archives more than {limits.ARCHIVE_DEPTH} deep. Unpack it first.")
    try:
        members = [_inflate(file, opener, room)] if opener else _unzip(file, pattern, passed, room)
    except _DAMAGE as error:
        damage = (
            f"{file.name} is cut short, damaged or locked ({printable(str(error))}). Get or save it again."
        )
        yield File(file.name, b"", file.optional, damage)
        return
    if members is None:
        yield file
        return
    for member in members:
        yield from _unpack(member, None, passed, room, depth + 1)


def _spend(size: int, room: list[int], name: str) -> None:
    room[0] -= size
    _check_size(limits.UNPACKED_BYTES - room[0], limits.UNPACKED_BYTES, name, "unpacks to")


def _inflate(file: File, opener: Callable[[io.BytesIO], Any], room: list[int]) -> File:
    # A first pass only counts, so that a file over the limit costs no memory.
    with opener(io.BytesIO(file.content)) as stream:
        while block := stream.read(2**22):
            _spend(len(block), room, file.name)
        stream.seek(0)
        return File(file.name, stream.read(), file.optional)


def _unzip(file: File, pattern: str | None, passed: list[str], room: list[int]) -> list[File] | None:
    """The members of an archive, or None for a workbook, which is a zip file too."""
    with zipfile.ZipFile(io.BytesIO(file.content)) as archive:
        _spend(sum(info.file_size for info in archive.infolist()), room, file.name)
        names = sorted(name for name in archive.namelist() if not name.endswith("/"))
        if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(names):
            _check_sheets(archive, file.name)
            return None
        members = []
        for name in filter(lambda name: _picked(name, pattern), names):
            shown = f"{file.name}/{printable(name)}"
            if _NOT_DATA.search(posixpath.basename(name)):
                passed.append(f"{shown} {_NO_TABLE}")
                continue
            with archive.open(name) as stream:
                content = _read(stream, limits.UNPACKED_BYTES, shown, "unpacks to")
            members.append(File(shown, content, file.optional or (len(names) > 1 and pattern is None)))
    if not members:
        raise InputError(f"{file.name}: the archive has no data file. Check that it is the right one.")
    return members


def _check_sheets(archive: zipfile.ZipFile, name: str) -> None:
    # A value in a far corner would make the workbook reader allocate the whole rectangle.
    for member in archive.namelist():
        if member.startswith("xl/worksheets/"):
            with archive.open(member) as stream:
                start = stream.read(4096)
                claimed = re.findall(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', start)
                if _area(claimed) <= limits.TABLE_CELLS:
                    continue
                filled = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*>', start + stream.read())
            if _area(filled) > limits.TABLE_CELLS:
                raise InputError(
                    f"{name} has a sheet that spans more than the limit of {limits.TABLE_CELLS:,} cells. "
                    "Delete what lies outside the table."
                )


def _area(cells: list[tuple[bytes, bytes]]) -> int:
    """The size of the rectangle from A1 that holds these cells."""
    letters = max((column for column, _ in cells), key=lambda column: (len(column), column), default=b"")
    width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
    return width * max((int(row) for _, row in cells), default=0)
