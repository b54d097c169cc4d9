"""A group's chunks and fitted models, many to a file.

New entries go into a pack of their own under ``chunks/GROUP/``, so that no file is ever changed. Once there are more
than a few packs, they become one.
"""

import hashlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple, Self

import numpy as np

from forecasting.store.blob import Entry, flatten, pack, read_blob, unflatten
from forecasting.store.folder import Folder

_MOST_PACKS = 6
_GRACE = timedelta(days=10)
_LOOSE = ("chunks", "fitted")


@dataclass(frozen=True)
class Store:
    """Where the groups' work lies.

    Attributes
    ----------
    has_loose : bool
        Whether there are files of format 1, each with one entry. Those that are asked for move into the packs.
    today : datetime.date, optional
        With it, what has not been used for ten days is dropped. They spare the dear fits of the usual models when
        someone runs once with others.
    """

    folder: Folder
    has_loose: bool = False
    today: date | None = None

    @classmethod
    def at(cls, folder: Folder, today: date | None = None) -> Self:
        """The store in `folder`."""
        return cls(folder, any(map(_is_loose, folder.names("chunks"))), today)

    def drop_leftovers(self) -> None:
        """Delete the files of format 1 and the checkpoints, once a run has taken what it needs of them."""
        if self.has_loose:
            self.folder.remove("uses.json")
        for kind in (*_LOOSE * self.has_loose, "checkpoints"):
            self.folder.each(
                self.folder.remove, [f"{kind}/{n}" for n in self.folder.names(kind) if _is_loose(n)]
            )


class _Kept(NamedTuple):
    content: bytes | np.ndarray
    day: str
    pack: str | None


class Shelf:
    """A group's entries in memory, by names such as ``chunks/KEY``. Without a `store`, they live nowhere else.

    Parameters
    ----------
    packs : collection of str, optional
        Read only these.

    Attributes
    ----------
    packs : list of str
        The group's files, as they were listed.
    """

    def __init__(
        self, store: Store | None = None, group: int = 0, packs: Collection[str] | None = None
    ) -> None:
        self.store, self._path = store, f"chunks/{group}"
        self._day = str(store.today or "") if store else ""
        self._kept: dict[str, _Kept] = {}
        self._used: set[str] = set()
        self._is_damaged = False
        self.packs = store.folder.names(self._path) if store else []
        if store:
            chosen = self.packs if packs is None else packs
            blobs = store.folder.each(lambda name: read_blob(store.folder, f"{self._path}/{name}"), chosen)
            for name, blob in zip(chosen, blobs, strict=True):
                self._is_damaged |= blob is None
                for key, start, stop, day in blob[0]["entries"] if blob else ():
                    self._kept[key] = _Kept(blob[1]["content"][start:stop], day, name)  # type: ignore[index]

    def __bool__(self) -> bool:
        return bool(self._kept or (self.store and self.store.has_loose))

    def __contains__(self, name: str) -> bool:
        store = self.store if name not in self._kept else None
        if store and store.has_loose and (loose := read_blob(store.folder, f"{name}.npz")):
            self.put(name, loose)
        self._used.add(name)
        return name in self._kept

    def get(self, name: str) -> Entry | None:
        """The entry, if there is one."""
        return unflatten(bytes(self._kept[name].content)) if name in self else None

    def put(self, name: str, entry: Entry) -> None:
        """Keep an entry. `save` stores it."""
        self._kept[name] = _Kept(flatten(*entry), self._day, None)
        self._used.add(name)

    def pack_of(self, name: str) -> str | None:
        """The file that an entry was read from."""
        return self._kept[name].pack

    def save(self, file: str | None = None) -> None:
        """Store the new entries, as one pack."""
        if new := {name: kept for name, kept in self._kept.items() if kept.pack is None}:
            self._write(file or pack_name(new), new)

    def close(self) -> None:
        """Save; or, where the packs have become many, put all that is still of use into one."""
        if len(self.packs) < _MOST_PACKS and not self._is_damaged:
            self.save()
            return
        assert self.store
        folder, today, old = self.store.folder, self.store.today, list(self.packs)
        kept = {n: one._replace(day=self._day) if n in self._used else one for n, one in self._kept.items()}
        kept = {name: one for name, one in kept.items() if not today or one.day >= str(today - _GRACE)}
        self._write(pack_name([*old, *kept]), kept)
        folder.each(lambda name: folder.remove(f"{self._path}/{name}"), old)

    def _write(self, file: str, entries: dict[str, _Kept]) -> None:
        assert self.store
        edges = np.cumsum([0, *(len(one.content) for one in entries.values())]).tolist()
        index = [(name, *edges[at : at + 2], one.day) for at, (name, one) in enumerate(entries.items())]
        content = np.frombuffer(b"".join(memoryview(one.content) for one in entries.values()), np.uint8)  # type: ignore[arg-type]
        self.store.folder.write(f"{self._path}/{file}", pack({"entries": index}, {"content": content}))
        self._kept |= {name: one._replace(pack=file) for name, one in entries.items()}
        self.packs.append(file)


def _is_loose(name: str) -> bool:
    return "/" not in name and name.endswith(".npz")


def pack_name(names: Iterable[str]) -> str:
    """The same for the same content, so that a task that runs again can tell what it has stored."""
    return hashlib.sha256(" ".join(names).encode()).hexdigest()[:32] + ".npz"
