"""Tables that stand one below the other under the same header, each with a series of its own."""

import numpy as np
import pandas as pd

from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.spellings import date_in
from forecasting.reading.tables.table import Cells, Table, coded
from forecasting.series.zones import NONE

BLOCK = "table"
_MOST_TITLES = 12
_MOST_CORRECTED = 0.1


def block_names(table: Table, undated: np.ndarray, wall: np.ndarray) -> Cells | None:
    """Each row's table by name, if the header repeats or the stamps go back under a caption.

    `undated` are the rows that have text but no stamp.
    A table is named by the titles that tell it from the others, or else by its number among those that start when it
    does. So the tables of one series for each month have the same name.
    """
    header = [vocabulary.squeezed(name) for name in table.columns]
    firsts, titles, pending, last = [0], [list(table.titles[-_MOST_TITLES:])], list[str](), -1
    dated = np.flatnonzero(wall != NONE) if len(undated) else undated
    for row in undated:
        texts = table.texts(row)
        pending, last = pending if row - last <= 3 else [], row
        if is_header(texts, header):
            firsts.append(row)
            titles.append(pending[-_MOST_TITLES:])
            pending = []
        else:
            pending.append(" ".join(filter(None, texts)))
            # One dated row among titles is a title too.
            at = int(dated.searchsorted(row))
            below = dated[at : at + 2] - row
            if at and below.tolist() in ([1], [1, 2]) and wall[row + 1] <= wall[dated[at - 1]]:
                firsts.append(row)
                titles.append(pending[-_MOST_TITLES:])
    if len(firsts) == 1:
        return None
    titles = [[text for text in some if not date_in(text)] for some in titles]
    # The file's own title stands above the first table alone.
    depth = max(map(len, titles[1:]))
    titles = [some[max(0, len(some) - depth) :] for some in titles]
    shared = set.intersection(*(set(map(vocabulary.squeezed, some)) for some in titles))
    names = [" ".join(text for text in some if vocabulary.squeezed(text) not in shared) for some in titles]
    # Rows that are equal get one number.
    contents = pd.DataFrame({name: pd.factorize(cells)[0] for name, cells in table.columns.items()})
    contents = pd.util.hash_pandas_object(contents, index=False).to_numpy()
    rivals: dict[tuple[str, int], list[np.ndarray]] = {}
    for at, rows in enumerate(np.split(dated, dated.searchsorted(firsts[1:]))):
        own, alike = contents[rows], rivals.setdefault((names[at], int(wall[rows[:1]].sum())), [])
        number = next((n for n, other in enumerate(alike, 1) if _is_copy(own, other)), len(alike) + 1)
        alike += [own] * (number > len(alike))
        names[at] = names[at] if names[at] and number == 1 else f"{names[at] or BLOCK} {number}"
    return coded(np.searchsorted(firsts, np.arange(len(wall)), "right") - 1, names)


def _is_copy(one: np.ndarray, other: np.ndarray) -> bool:
    """A later export of the same days may reach further, and correct a few values."""
    count = min(len(one), len(other))
    return bool((one[:count] != other[:count]).sum() <= _MOST_CORRECTED * count)


def is_header(texts: list[str], header: list[str]) -> bool:
    """Whether a row repeats the squeezed `header`."""
    return all(
        name.startswith("column") or name == vocabulary.squeezed(text)
        for name, text in zip(header, texts, strict=True)
    ) and not all(name.startswith("column") for name in header)
