"""Parse JSON and XML within limits. Nothing in a document is expanded or fetched."""

import json
import re
from collections.abc import Iterator
from typing import Any, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from forecasting.errors import InputError
from forecasting.reading import limits

_SPACE = re.compile(r"\s*")
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")


def check_size(text: str, name: str) -> None:
    """Refuse a document over the limit."""
    if len(text) > limits.DOCUMENT_BYTES:
        raise InputError(
            f"{name} is more than the limit of {limits.DOCUMENT_BYTES >> 20} MB for its format. "
            "Split it into several files."
        )


def too_deep(name: str) -> InputError:
    """The error for a document that is nested beyond the limit."""
    return InputError(
        f"{name} is nested more than {limits.DOCUMENT_DEPTH} deep. Export its readings as flat records."
    )


def json_values(text: str, name: str) -> Iterator[tuple[int, Any]]:
    """Each value with the line on which it starts: one in JSON, and many in JSON Lines."""
    # Whole numbers beyond 64 bits are ids, and stay as they are written.
    decoder = json.JSONDecoder(
        strict=False, parse_int=lambda digits: int(digits) if len(digits) < 19 else digits
    )
    start, line, stop = 0, 1, 0
    has_surrogates = bool(_SURROGATE.search(text))
    while (following := _SPACE.match(text, stop).end()) < len(text):  # type: ignore[union-attr]
        start, line = following, line + text.count("\n", start, following)
        try:
            value, stop = decoder.raw_decode(text, start)
            if has_surrogates:
                json.dumps(value, ensure_ascii=False).encode()
        except json.JSONDecodeError as error:
            _refuse(name, error.lineno, error.colno, "JSON", error.msg)
        except UnicodeError:
            _refuse(name, line, 1, "JSON", "half a character in a \\u escape")
        except RecursionError:
            raise too_deep(name) from None
        yield line, value


def xml_root(text: str, name: str) -> Element:
    """The document's elements, named without their namespaces."""
    parser, builder, depth = expat.ParserCreate(), TreeBuilder(), 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > limits.DOCUMENT_DEPTH:
            raise too_deep(f"{name}, line {parser.CurrentLineNumber},")
        own = {
            _local(key): value for key, value in attributes.items() if not key.startswith(("xmlns", "xsi:"))
        }
        builder.start(_local(tag), own)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(_local(tag))

    def refuse_entities(*_: object) -> NoReturn:
        raise InputError(
            f"{name}, line {parser.CurrentLineNumber}: the XML has entities or declarations of its own, which are "
            "never expanded. Export it without a DOCTYPE."
        )

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = (
        start,
        end,
        builder.data,
    )
    parser.StartDoctypeDeclHandler = lambda _, __, ___, has_subset: refuse_entities() if has_subset else None
    parser.SkippedEntityHandler = refuse_entities
    body = text.lstrip()
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        line = error.lineno + text.count("\n", 0, len(text) - len(body))
        _refuse(name, line, error.offset + 1, "XML", expat.ErrorString(error.code))
    return builder.close()


def xml_value(root: Element) -> Any:
    """The document as JSON would have it. An element that repeats anywhere is a list everywhere."""
    repeated = set()
    for parent in root.iter():
        seen = set()
        for child in parent:
            if child.tag in seen:
                repeated.add((parent.tag, child.tag))
            seen.add(child.tag)

    def value(element: Element) -> Any:
        text = (element.text or "").strip()
        if not len(element) and not element.attrib:
            return text
        fields: dict[str, Any] = dict(element.attrib) | ({"value": text} if text else {})
        lists: dict[str, list[Any]] = {}
        for child in element:
            if (element.tag, child.tag) in repeated:
                lists.setdefault(child.tag, []).append(value(child))
            else:
                fields[child.tag] = value(child)
        return fields | lists

    return value(root)


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _refuse(name: str, line: int, column: int, kind: str, reason: str) -> NoReturn:
    raise InputError(
        f"{name}, line {line}, column {column}: the {kind} is cut short or damaged here ({reason}). "
        "Get or save it again."
    ) from None
