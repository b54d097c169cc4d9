"""Defines what all parts of a study file are built from: immutable validated settings, and durations.

A study file is the TOML file that names the data and the models of a run. Each of its tables is a `Settings` class.
"""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from datetime import date
from functools import partial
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
_MINUTES_PER_UNIT = {"w": 7 * DAY_MINUTES, "d": DAY_MINUTES, "h": 60, "min": 1}
_MONTHS_PER_UNIT = {"y": 12, "mo": 1}
LONGEST_MONTH_DAYS = 31
_MAX_YEARS = 200
"""No setting holds a longer duration, since times that far away overflow in pandas."""
_MAX_DEPTH = 32
"""The deepest nesting of tables and lists in settings. Much deeper ones would exceed Python's limit on recursion."""
_TOO_DEEP = (
    f"tables or lists are nested more than {_MAX_DEPTH} deep. Remove the extra brackets or dotted keys."
)
_TYPE_NAMES = ("str", "int", "float", "date")
"""Pydantic puts these names of a union's alternatives into the location of an error, beside the real keys."""


class Duration(str):
    """A span of time such as ``30min``, ``6h``, ``140d``, ``17w``, ``12mo`` or ``4y``.

    It is a string in a canonical spelling, so equal spans compare and hash equal: ``24h`` becomes ``1d``, ``2w``
    becomes ``14d``, and ``1y`` becomes ``12mo``.

    Attributes
    ----------
    months : int
        The calendar months of a span given in months or years, else 0.
    minutes : int
        The length in minutes. A calendar month counts as 31 days here, so it is an upper bound.
    """

    months: int
    minutes: int

    def __new__(cls, text: str) -> Self:
        if isinstance(text, cls):
            return text
        # A count of up to seven digits and then a unit, in any case and with any spaces: "30min" or " 4 Y".
        match = re.fullmatch(r"\s*(\d{1,7})\s*(min|mo|h|d|w|y)\s*", str(text).lower())
        if not match:
            raise InputError(f"{text!r} is not a duration. Write it like '30min', '6h', '140d' or '12mo'.")
        count = int(match[1])
        unit = match[2]
        if unit in _MONTHS_PER_UNIT:
            months = count * _MONTHS_PER_UNIT[unit]
            minutes = months * LONGEST_MONTH_DAYS * DAY_MINUTES
        else:
            months = 0
            minutes = count * _MINUTES_PER_UNIT[unit]
        self = super().__new__(cls, f"{months}mo" if months else _in_largest_unit(minutes))
        self.months = months
        self.minutes = minutes
        return self

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        """Tell pydantic to parse a field of this type and check its length, and to write it as a plain string."""
        return core_schema.no_info_plain_validator_function(
            partial(_parse_duration, max_years=_MAX_YEARS),
            json_schema_input_schema=core_schema.str_schema(),
            serialization=core_schema.to_string_ser_schema(),
        )


def _in_largest_unit(minutes: int) -> str:
    """Write a number of minutes in days, hours or minutes, whichever is the largest unit that divides it."""
    for unit in ("d", "h"):
        if minutes % _MINUTES_PER_UNIT[unit] == 0:
            return f"{minutes // _MINUTES_PER_UNIT[unit]}{unit}"
    return f"{minutes}min"


def _parse_duration(text: str, max_years: int) -> Duration:
    """Parse the duration of a setting, or raise `ValueError` if it is longer than `max_years`."""
    duration = Duration(text)
    if duration.minutes > Duration(f"{max_years}y").minutes:
        raise ValueError(f"give a span of at most {max_years} years")
    return duration


def at_most_years(max_years: int) -> BeforeValidator:
    """Return the annotation that limits a key's duration, as in ``Annotated[Duration, at_most_years(10)]``."""
    return BeforeValidator(partial(_parse_duration, max_years=max_years))


def _parse_time_limit(text: str) -> Duration:
    """Parse a duration, and shorten it to the longest that a setting may hold."""
    return min(Duration(text), Duration(f"{_MAX_YEARS}y"), key=lambda duration: duration.minutes)


TimeLimit = Annotated[Duration, BeforeValidator(_parse_time_limit)]
"""The type of a key that limits a wait or an age. A huge value means "no limit", so it is shortened and not refused."""


def check_depth(value: Any, depth_left: int = _MAX_DEPTH) -> None:
    """Raise `ValueError` if the tables and lists in `value` are nested too deeply, or contain themselves."""
    if not isinstance(value, Mapping | list | tuple):
        return
    if not depth_left:
        raise ValueError(_TOO_DEEP)
    for item in value.values() if isinstance(value, Mapping) else value:
        check_depth(item, depth_left - 1)


def parse_toml(content: bytes, where: str, remedy: str) -> dict[str, Any]:
    """Parse a user's TOML file, or raise an `InputError` that starts with `where`.

    `remedy` is the sentence that ends the message if the content is not TOML at all.
    """
    try:
        # "utf-8-sig" drops the byte order mark that some Windows editors write.
        table = tomllib.loads(content.decode("utf-8-sig"))
    except RecursionError:
        raise InputError(f"{where}: {_TOO_DEEP}") from None
    except ValueError as error:
        raise InputError(f"{where} is not a UTF-8 TOML file: {error}. {remedy}") from None
    try:
        check_depth(table)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    return table


class Settings(BaseModel):
    """The base class of immutable, validated settings. An unknown key is an error that suggests the nearest one."""

    model_config = ConfigDict(frozen=True, extra="forbid", validate_default=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        """Refuse an unknown key with a suggestion, which pydantic's error lacks. A subclass may allow extra keys."""
        if isinstance(table, Mapping) and cls.model_config.get("extra") == "forbid":
            for key in table:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {suggest(str(key), cls.model_fields)}")
        return table

    def __hash__(self) -> int:
        """Hash the values, so that settings can be dict keys: the engine fits models with equal settings only once."""
        try:
            return hash(tuple(vars(self).values()))
        except TypeError:  # A dict or a list has no hash. One hash for the whole class leaves it to `__eq__`.
            return hash(type(self))

    def __eq__(self, other: object) -> bool:
        """Compare the class and the values alone, whether a value was written out or left to its default."""
        return type(self) is type(other) and vars(self) == vars(other)

    @classmethod
    def parse(cls, table: Mapping[str, Any], where: str) -> Self:
        """Validate a table of settings, or raise an `InputError` that starts with `where` and names the key."""
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise InputError(f"{where}: {_describe_validation_error(error)}") from None

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some settings changed.

        Only the keys that were set are copied, so validators can still tell them from defaults. May raise `InputError`.
        """
        explicit_values = {name: getattr(self, name) for name in self.model_fields_set}
        return self.parse(explicit_values | changes, type(self).__name__)


def _describe_validation_error(error: ValidationError) -> str:
    """Return pydantic's complaints on one line, each after the dotted key that it concerns.

    A key that takes several types gets a complaint for each. Those are alternatives, and are joined with "Or:".
    """
    reasons_by_key: dict[str, list[str]] = {}
    for problem in error.errors():
        # For a union, pydantic adds the type of each alternative to the location, such as "int" or
        # "literal['step']". Those are not keys of the file.
        path = [str(part) for part in problem["loc"] if "[" not in str(part) and part not in _TYPE_NAMES]
        # To pydantic any value is an "input", but to our users that word means a column such as temperature.
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should be", "it must be")
        reasons_by_key.setdefault(".".join(path), []).append(reason)

    descriptions = []
    for key, reasons in reasons_by_key.items():
        alternatives = " Or: ".join(dict.fromkeys(reasons))
        descriptions.append(f"{key}: {alternatives}" if key else alternatives)
    return "; ".join(descriptions)


def _as_tuple_of_strings(value: Any) -> Any:
    """Convert one text or path, or a list of them, to a tuple. Any other value is left for pydantic to refuse."""
    items = [value] if isinstance(value, str | os.PathLike) else value
    if not isinstance(items, list | tuple):
        return items
    return tuple(os.fspath(item) if isinstance(item, os.PathLike) else item for item in items)


Names = Annotated[tuple[str, ...], BeforeValidator(_as_tuple_of_strings)]
"""The type of a key that takes one string or a list of strings."""


def map_strings(change: Callable[[str], str], value: Any) -> Any:
    """Return a copy of nested dicts and lists with `change` applied to every string value in them."""
    if isinstance(value, dict):
        return {key: map_strings(change, item) for key, item in value.items()}
    if isinstance(value, list):
        return [map_strings(change, item) for item in value]
    return change(value) if isinstance(value, str) else value


def parse_date(value: str | date | None, flag: str) -> date | None:
    """Convert an ISO date, a date or a datetime to a date. None stays None.

    Raise `InputError` for any other text. `flag` names the argument in that message, as in ``--start``.
    """
    if value is None:
        return None
    if isinstance(value, date):
        return date(value.year, value.month, value.day)
    try:
        return date.fromisoformat(value)
    except ValueError:
        raise InputError(f"{flag} {value!r} is not a date. Write it like 2016-01-31.") from None


def path_as_text(value: Any) -> Any:
    """Convert a `pathlib.Path` to text. Any other value is left for pydantic to check."""
    return os.fspath(value) if isinstance(value, os.PathLike) else value
