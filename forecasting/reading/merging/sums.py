"""Series that are the sum of others: a meter's tariff registers, or a site's feeders."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.errors import InputError, suggest
from forecasting.reading.merging.regular import trimmed
from forecasting.reading.tables.vocabulary import squeezed
from forecasting.series import zones
from forecasting.series.load_series import LoadSeries, Repair, summed
from forecasting.series.resampling import edges_around
from forecasting.wording import printable, quoted


def sum_names(names: Collection[str], sums: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """For each of `names` that is a part, its sum. A part may be the last words of many names in a fleet."""
    wholes = {part: whole for whole, parts in sums.items() for part in parts}
    loosely = {squeezed(part): part for part in wholes}
    if len(wholes) < sum(map(len, sums.values())):
        raise InputError("data.sum names a part twice. Keep it in one sum.")
    found, used = {}, set()
    for name in names if sums else ():
        words = name.split(" ")
        for at in range(len(words)):
            if (part := name if name in wholes else loosely.get(squeezed(" ".join(words[at:])))) is not None:
                found[name] = " ".join([*words[:at], wholes[part]])
                used.add(part)
                break
    for part in sorted(wholes.keys() - used):
        raise InputError(
            printable(f"data.sum: there is no column or series {part!r}. {suggest(part, names)}"[:1000])
        )
    for whole in set(found.values()) & set(names) - found.keys():
        raise InputError(f"data.sum: there is a series {whole!r} already. Give the sum another name.")
    return found


def added(name: str, parts: Sequence[LoadSeries]) -> LoadSeries:
    """Their sum, where as many have a value as usually do at that hour: parts may take turns, but not fail."""
    first, names = parts[0], quoted(part.name for part in parts)
    if len({(part.step_minutes, part.timezone) for part in parts}) > 1:
        raise InputError(
            f"{names} differ in their step or their clock, so they can't be added. Change data.sum."
        )
    table = pd.concat([part.values for part in parts], axis=1, sort=True)
    counts = table.count(axis=1).to_numpy()
    usual = pd.Series(counts).where(counts > 0).groupby(table.index.hour).transform("median")
    is_whole = counts >= np.ceil(usual.to_numpy())
    repairs = [
        *dict.fromkeys(repair for part in parts for repair in part.repairs),
        Repair("added", len(parts), f"parts make this series, as data.sum can set: {names}"),
        Repair("partial", int((~is_whole & (counts > 0)).sum()), "lack some of their parts, set missing"),
    ]
    start, end = zones.to_seconds(table.index[[0, -1]])
    edges = edges_around(start, end, 60 * first.step_minutes, first.timezone)
    values = table.sum(axis=1).where(is_whole).reindex(zones.to_index(edges[:-1], first.timezone))
    understood = replace(first.understood, parts=tuple(part.name for part in parts))
    return replace(
        first,
        name=name,
        values=trimmed(values, name).rename(name),
        repairs=summed(repairs),
        understood=understood,
    )
