"""The page of all study keys, made from the settings and their docstrings. ``make docs`` writes it."""

import datetime as dt
import inspect
import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from forecasting.models.contract import Model
from forecasting.models.registry import families, resolve
from forecasting.settings import Settings
from forecasting.study.schema import Study

_HEAD = """# Study keys

<!-- `make docs` writes this page from the docstrings of the settings. -->

These are all the keys of a [study file](studies.md), and then [the models' settings](#modelname).
A duration is a whole number with `min`, `h`, `d`, `w`, `mo` or `y`.
"""
_MODELS = """## `[model.NAME]`

Every fitted model has these settings, beside the keys that [define models](studies.md#defining-models).
The sections below list each family's models and its further settings. A built-in model may set those itself, as its
description says. `rollcast list` also shows the [look-ahead twins](look-ahead.md#twins).
"""
_ATTRIBUTE = re.compile(r"^(\w[\w, ]*)\n((?: {4}.*\n)+)", re.MULTILINE)
_SCHEDULE = ("window", "min_window", "refit")


def page() -> str:
    """As Markdown. A key without a description raises `KeyError`."""
    common = _table(["Key", "Meaning"], [(f"`{name}`", _meaning(Model, name)) for name in Model.model_fields])
    by_family = [part for family, models in families().items() for part in _family(family, models)]
    return "\n".join([_HEAD, *_sections(Study, ()), _MODELS, common, *by_family])


def _sections(kind: type[Settings], path: tuple[str, ...]) -> Iterator[str]:
    fields = kind.model_fields
    tables = {name: found for name, field in fields.items() if (found := _table_in(field.annotation))}
    title = f"`[{'.'.join(path)}]`" if path else "At the top"
    summary = " ".join(inspect.cleandoc(kind.__doc__ or "").partition("\n\n")[0].split())
    yield f"## {title}\n\n{summary}\n"
    rows = [
        (f"`{name}`", _default(fields[name]), _meaning(kind, name)) for name in fields if name not in tables
    ]
    yield _table(["Key", "Default", "Meaning"], rows)
    for name, table in tables.items():
        is_named = get_origin(fields[name].annotation) is dict
        yield from _sections(table, (*path, name, *["NAME"] * is_named))


def _family(family: str, definitions: dict[str, Any]) -> Iterator[str]:
    models, users = [], defaultdict[tuple[str, str, str], list[str]](list)
    for model in (name for name in definitions if not name.endswith("-lookahead")):
        kind, given = resolve(model, {})
        assert issubclass(kind, Settings)
        fields, is_fitted = kind.model_fields, issubclass(kind, Model)
        schedule = [_shown(given.get(name, fields[name].default)) if is_fitted else "" for name in _SCHEDULE]
        models.append((f"`{model}`", definitions[model]["about"], *schedule))
        # The keys of an alias or of a ready-made combination are listed with another model.
        if ":" in definitions[model]["use"] and "of" not in given:
            for name in (name for name in fields if not is_fitted or name not in Model.model_fields):
                users[f"`{name}`", _default(fields[name]), _meaning(kind, name)].append(f"`{model}`")
    yield f"### {family.capitalize()}\n"
    yield _table(["Model", "Description", *(f"`{name}`" for name in _SCHEDULE)], models)
    everyone = {model for some in users.values() for model in some}
    alike = defaultdict[tuple[str, str], dict[str, str]](dict)
    for (key, default, meaning), some in users.items():
        alike[meaning, "all" if set(some) == everyone else ", ".join(some)][key] = default
    rows = [(", ".join(keys), ", ".join(keys.values()), *rest) for rest, keys in alike.items()]
    yield _table(["Key", "Default", "Meaning", "Models"], rows)


def _table(head: list[str], rows: Iterable[tuple[str, ...]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (head, ["---"] * len(head), *rows))


def _meaning(kind: type[Settings], key: str) -> str:
    texts = [
        inspect.cleandoc(one.__doc__ or "") for one in reversed(kind.__mro__) if issubclass(one, Settings)
    ]
    meanings = {
        name: " ".join(meaning.split())
        for names, meaning in _ATTRIBUTE.findall("\n\n".join(texts) + "\n")
        for name in names.split(", ")
    }
    return meanings[key] + _choices(kind.model_fields[key].annotation)


def _table_in(annotation: Any) -> type[Settings] | None:
    kinds = (annotation, *get_args(annotation))
    return next(
        (one for one in kinds if inspect.isclass(one) and not get_origin(one) and issubclass(one, Settings)),
        None,
    )


def _default(field: FieldInfo) -> str:
    return "required" if field.is_required() else _shown(field.get_default(call_default_factory=True))


def _shown(value: Any) -> str:
    if value is None or value in ("", (), {}):
        return ""
    return f"`{json.dumps(f'{value:%H:%M}' if isinstance(value, dt.time) else value)}`"


def _choices(annotation: Any) -> str:
    kinds = [one for one in get_args(annotation) if one is not type(None)]
    choices = get_args(
        annotation if get_origin(annotation) is Literal else kinds[0] if len(kinds) == 1 else None
    )
    if len(choices) < 2 or not all(isinstance(one, str) for one in choices):
        return ""
    *others, last = (f'`"{one}"`' for one in choices)
    return f" The choices are {', '.join(others)} and {last}."


if __name__ == "__main__":
    print(page(), end="")
