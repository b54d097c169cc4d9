"""The tables `[hierarchy]` and `[ratings]` of a study. The docstrings of these classes are the text of `docs/keys.md`.

A series is one load, such as a meter's. A rating is a limit on a series' load, such as a transformer's capacity.
"""

from collections.abc import Mapping
from numbers import Integral
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from forecasting.network.tree import Tree
from forecasting.settings import Settings, path_as_text


def _numbers_as_names(value: Any) -> Any:
    """Convert the whole numbers in a mapping, such as meters' numbers, to text. A path becomes text too."""
    if not isinstance(value, Mapping):
        return path_as_text(value)

    def to_name(name: Any) -> Any:
        return str(name) if isinstance(name, Integral) else name

    return {to_name(child): to_name(parent) for child, parent in value.items()}


class HierarchySettings(Settings):
    """These keys arrange the series in a tree, whose forecasts add up. They imply `point = "mean"`.

    Attributes
    ----------
    parents
        The parent of each series, as in `{ m1 = "F1", m2 = "F1", F1 = "total" }`, or a file with the header
        `series,parent`. A parent that the data lacks is the sum of its children. One that the data has is measured,
        and may differ from that sum by losses or by unmetered load.
    """

    parents: Annotated[dict[str, str] | str, BeforeValidator(_numbers_as_names)]

    @field_validator("parents")
    @classmethod
    def _check_tree(cls, parents: dict[str, str] | str) -> dict[str, str] | str:
        if not parents:
            raise ValueError('it is empty. Give each series its parent, as in { m1 = "F1" }, or name a file')
        if isinstance(parents, Mapping):
            Tree(parents)  # This raises an error for a cycle.
        return parents


class RatingSettings(Settings):
    """These keys give series their limits. Forecasts then have the chance of passing them.

    Attributes
    ----------
    upper
        The highest load that each series may carry, in the load's unit, as in `{ F1 = 950 }`. A single number applies
        to every series.
    lower
        The lowest load that each series may have, in the same form. A limit on reverse flow is zero or negative.
    file
        A file with the header `series,upper,lower,start,end`, for limits that change by date. A row holds
        from its `start` up to, but not including, its `end`. Any cell but the first may be empty.
    alert
        A series is at risk if its chance of passing a rating on some day is at least this.
    """

    upper: dict[str, float] | float = Field(default_factory=dict)
    lower: dict[str, float] | float = Field(default_factory=dict)
    file: Annotated[str | None, BeforeValidator(path_as_text)] = None
    alert: float = Field(0.2, gt=0, le=1)

    @model_validator(mode="after")
    def _require_a_limit(self) -> Self:
        if self.upper == {} and self.lower == {} and not self.file:
            raise ValueError("it has no limit. Set upper, lower or file")
        return self
