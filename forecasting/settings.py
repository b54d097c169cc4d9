"""The building blocks of a study file: frozen settings and durations."""

import os
import re
from collections.abc import Callable, Mapping
from datetime import date
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    GetCoreSchemaHandler,
    ValidationError,
    model_validator,
)
from pydantic_core import CoreSchema, core_schema

from forecasting.errors import InputError, suggest

DAY_MINUTES = 1440
_MINUTES = {"w": 7 * DAY_MINUTES, "d": DAY_MINUTES, "h": 60, "min": 1}
_MONTHS = {"y": 12, "mo": 1}


class Duration(str):
    """A span such as ``30min``, ``6h``, ``140d``, ``17w``, ``12mo`` or ``4y``, in one canonical spelling.

    Attributes
    ----------
    months : int
        The calendar months of a span given in months or years, else 0.
    minutes : int
        The length. A calendar month counts as 31 days here, so it is an upper bound.
    """

    months: int
    minutes: int

    def __new__(cls, text: str) -> Self:
        if isinstance(text, cls):
            return text
        match = re.fullmatch(r"\s*(\d{1,7})\s*(min|mo|h|d|w|y)\s*", str(text).lower())
        if not match:
            raise InputError(f"{text!r} is not a duration. Write it like '30min', '6h', '140d' or '12mo'.")
        count, unit = int(match[1]), match[2]
        months = count * _MONTHS.get(unit, 0)
        minutes = months * 31 * DAY_MINUTES or count * _MINUTES.get(unit, 0)
        unit = next(u for u in ("d", "h", "min") if minutes % _MINUTES[u] == 0)
        self = super().__new__(cls, f"{months}mo" if months else f"{minutes // _MINUTES[unit]}{unit}")
        self.months, self.minutes = months, minutes
        return self

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_plain_validator_function(
            cls,
            json_schema_input_schema=core_schema.str_schema(),
            serialization=core_schema.to_string_ser_schema(),
        )


class Settings(BaseModel):
    """Frozen, validated settings. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(frozen=True, extra="forbid", validate_default=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config.get("extra") == "forbid":
            for key in given:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {suggest(str(key), cls.model_fields)}")
        return given

    def __hash__(self) -> int:
        try:
            return hash(tuple(vars(self).values()))
        except TypeError:  # Some setting is a table or a list.
            return hash(type(self))

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and vars(self) == vars(other)

    @classmethod
    def parse(cls, given: Mapping[str, Any], where: str) -> Self:
        """Validate `given`, or raise an `InputError` that starts with `where` and names the key."""
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(f"{where}: {_explain(error)}") from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return self.parse(given | changes, type(self).__name__)


def _explain(error: ValidationError) -> str:
    reasons: dict[str, list[str]] = {}
    for found in error.errors():
        # A union adds the name of each alternative to the location, which is no key of the file.
        keys = [
            str(k) for k in found["loc"] if "[" not in str(k) and k not in ("str", "int", "float", "date")
        ]
        reasons.setdefault(".".join(keys), []).append(found["msg"].removeprefix("Value error, "))
    return "; ".join(
        (f"{place}: " if place else "") + " Or: ".join(dict.fromkeys(texts))
        for place, texts in reasons.items()
    )


def _several(given: Any) -> Any:
    items = [given] if isinstance(given, str | os.PathLike) else given
    if not isinstance(items, list | tuple):
        return items
    return tuple(os.fspath(item) if isinstance(item, os.PathLike) else item for item in items)


Names = Annotated[tuple[str, ...], BeforeValidator(_several)]


def map_texts(change: Callable[[str], str], value: Any) -> Any:
    """Plain values with `change` applied to every text among them."""
    if isinstance(value, dict):
        return {key: map_texts(change, item) for key, item in value.items()}
    if isinstance(value, list):
        return [map_texts(change, item) for item in value]
    return change(value) if isinstance(value, str) else value


def parse_date(given: str | date | None, flag: str) -> date | None:
    """An ISO date from the command line or a flow parameter."""
    if given is None or isinstance(given, date):
        return given and date(given.year, given.month, given.day)
    try:
        return date.fromisoformat(given)
    except ValueError:
        raise InputError(f"{flag} {given!r} is not a date. Write it like 2016-01-31.") from None
