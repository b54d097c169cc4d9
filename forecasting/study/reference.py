"""The page of all study keys, made from the settings and their docstrings. ``make docs`` writes it."""

import datetime as dt
import inspect
import json
import re
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from forecasting.settings import Settings
from forecasting.study.schema import Study

_HEAD = """# Study keys

<!-- `make docs` writes this page from the docstrings of the settings. -->

These are all the keys of a [study file](studies.md).
A duration is a whole number with `min`, `h`, `d`, `w`, `mo` or `y`.
"""
_ATTRIBUTE = re.compile(r"^(\w[\w, ]*)\n((?: {4}.*\n)+)", re.MULTILINE)


def page() -> str:
    """As Markdown. A key without a description raises `KeyError`."""
    return "\n".join([_HEAD, *_sections(Study, ())])


def _sections(kind: type[Settings], path: tuple[str, ...]) -> Iterator[str]:
    texts = [
        inspect.cleandoc(base.__doc__ or "") for base in reversed(kind.__mro__) if issubclass(base, Settings)
    ]
    meanings = {
        name: " ".join(meaning.split())
        for names, meaning in _ATTRIBUTE.findall("\n\n".join(texts) + "\n")
        for name in names.split(", ")
    }
    tables = {
        name: found for name, field in kind.model_fields.items() if (found := _table_in(field.annotation))
    }
    title = f"`[{'.'.join(path)}]`" if path else "At the top"
    summary = " ".join(texts[-1].partition("\n\n")[0].split())
    yield f"## {title}\n\n{summary}\n\n| Key | Default | Meaning |\n|---|---|---|"
    for name, field in kind.model_fields.items():
        if name not in tables:
            yield f"| `{name}` | {_default(field)} | {meanings[name]}{_choices(field.annotation)} |"
    yield ""
    for name, table in tables.items():
        is_named = get_origin(kind.model_fields[name].annotation) is dict
        yield from _sections(table, (*path, name, *["NAME"] * is_named))


def _table_in(annotation: Any) -> type[Settings] | None:
    kinds = (annotation, *get_args(annotation))
    return next(
        (one for one in kinds if inspect.isclass(one) and not get_origin(one) and issubclass(one, Settings)),
        None,
    )


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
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
    return f" It is {', '.join(others)} or {last}."


if __name__ == "__main__":
    print(page(), end="")
