"""Parsing of JSON and XML text, within limits on size and depth. No XML entity is expanded, and nothing is fetched.

A *document* is a file in either format. This module only parses it, and `nested` then finds the tables of readings in
the result. Any fault raises an `InputError` that names the file. XML's own entities are refused because a few lines of
them can expand to gigabytes, or pull in other files. The standard ones, such as ``&amp;``, work as usual.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, NoReturn
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from forecasting.errors import InputError
from forecasting.reading import limits
from forecasting.wording import make_printable

_WRAPPER_STARTS = ("//", "/*", "```")
"""How a comment or a Markdown code fence around JSON begins."""
_NOT_SPACE = re.compile(r"\S")
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")
"""A JSON escape for one half of a UTF-16 surrogate pair. Without its other half it is no character."""
_MAX_INTEGER_LENGTH = 18
"""Any whole number of so many characters fits in 64 bits."""


def check_document_size(text: str, file_name: str) -> None:
    """Raise `InputError` if a text is too long for a format that takes many times its size to parse, such as JSON."""
    if len(text) > limits.DOCUMENT_BYTES:
        raise InputError(
            f"{file_name} is more than the limit of {limits.DOCUMENT_BYTES >> 20} MB for its format. "
            "Split it into several files."
        )


def too_deep_error(place: str) -> InputError:
    """Build the error for a document that is nested beyond the limit. `place` is its file, and perhaps the line."""
    return InputError(
        f"{place} is nested more than {limits.DOCUMENT_DEPTH} deep. Export its readings as flat records."
    )


def parse_json(text: str, file_name: str) -> Iterator[tuple[int, Any]]:
    """Yield a pair (line number, value) for each top-level value. JSON has one such value, and JSON Lines many.

    The line is the one where the value starts, counted from 1.
    """
    # Without `strict`, a string may hold a raw tab or line break.
    decoder = json.JSONDecoder(strict=False, parse_int=_parse_integer)
    has_surrogates = bool(_SURROGATE_ESCAPE.search(text))
    line = 1
    start = 0  # The latest value is text[start:stop].
    stop = 0
    while next_value := _NOT_SPACE.search(text, stop):
        line += text.count("\n", start, next_value.start())
        start = next_value.start()
        try:
            value, stop = decoder.raw_decode(text, start)
            if has_surrogates:
                _check_encodable(value)
        except json.JSONDecodeError as error:
            if error.pos == start and text.startswith(_WRAPPER_STARTS, start):
                wrapper = make_printable(repr(text[start : start + 60].partition("\n")[0]))
                raise InputError(
                    f"{file_name}, line {line}: {wrapper} is not JSON. Delete that line."
                ) from None
            raise _syntax_error(file_name, "JSON", error.msg, line=error.lineno, column=error.colno) from None
        except UnicodeError:
            raise _syntax_error(
                file_name, "JSON", "half a character in a \\u escape", line=line, column=1
            ) from None
        except RecursionError:
            raise too_deep_error(file_name) from None
        yield line, value


def _parse_integer(digits: str) -> int | str:
    """Parse a whole number. One that may not fit in 64 bits is taken for an id, and stays text."""
    return int(digits) if len(digits) <= _MAX_INTEGER_LENGTH else digits


def _check_encodable(value: Any) -> None:
    """Raise `UnicodeError` if a text in `value` holds a lone surrogate, which could be neither stored nor printed."""
    json.dumps(value, ensure_ascii=False).encode()


def parse_xml(text: str, file_name: str) -> Element:
    """Parse XML into its root element. Tags and attributes lose their namespace prefixes."""
    parser = expat.ParserCreate()
    builder = TreeBuilder()
    depth = 0

    def start_element(tag: str, attributes: dict[str, str]) -> None:
        """Open an element, without the attributes that only declare namespaces and schemas."""
        nonlocal depth
        depth += 1
        if depth > limits.DOCUMENT_DEPTH:
            raise too_deep_error(f"{file_name}, line {parser.CurrentLineNumber},")
        data_attributes = {
            _strip_prefix(key): value
            for key, value in attributes.items()
            if not key.startswith(("xmlns", "xsi:"))
        }
        builder.start(_strip_prefix(tag), data_attributes)

    def end_element(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(_strip_prefix(tag))

    def refuse_entities(*_: object) -> NoReturn:
        """Raise the error for an entity that the XML declares itself, or uses without a declaration."""
        raise InputError(
            f"{file_name}, line {parser.CurrentLineNumber}: the XML has entities or declarations of its own, which "
            "are never expanded. Export it without a DOCTYPE."
        )

    def check_doctype(
        _name: str, _system_id: str | None, _public_id: str | None, has_declarations: bool
    ) -> None:
        """Allow a DOCTYPE that only names its type, and refuse one that holds declarations."""
        if has_declarations:
            refuse_entities()

    parser.buffer_text = True
    parser.StartElementHandler = start_element
    parser.EndElementHandler = end_element
    parser.CharacterDataHandler = builder.data
    parser.StartDoctypeDeclHandler = check_doctype
    parser.SkippedEntityHandler = refuse_entities

    body = text.lstrip()  # The parser allows no space before the XML declaration.
    try:
        parser.Parse(body, True)  # True says that no more text follows.
    except expat.ExpatError as error:
        stripped_line_count = text.count("\n", 0, len(text) - len(body))
        reason = expat.ErrorString(error.code)
        raise _syntax_error(
            file_name, "XML", reason, line=error.lineno + stripped_line_count, column=error.offset + 1
        ) from None
    return builder.close()


def xml_to_json_value(root: Element) -> Any:
    """Convert XML to the dicts, lists and strings that JSON would give, so that one search for tables serves both.

    Attributes and children become fields, and any text before the children becomes the field ``value``. A child that
    repeats under one parent is a list under every parent of that tag, so that all records have one shape. For example,
    if some ``<day>`` has several ``<reading>`` children, a day with a single reading gets a list of one.
    """
    repeated_tags = _find_repeated_tags(root)

    def convert(element: Element) -> Any:
        """Return the text of a leaf, and the fields of any other element."""
        text = (element.text or "").strip()
        if not len(element) and not element.attrib:
            return text
        fields: dict[str, Any] = dict(element.attrib)
        if text:
            fields["value"] = text
        lists: dict[str, list[Any]] = {}
        for child in element:
            if (element.tag, child.tag) in repeated_tags:
                lists.setdefault(child.tag, []).append(convert(child))
            else:
                fields[child.tag] = convert(child)
        return fields | lists

    return convert(root)


def _find_repeated_tags(root: Element) -> set[tuple[str, str]]:
    """Return each pair of a parent's tag and a child's tag for which some parent has that child more than once."""
    repeated_tags = set()
    for parent in root.iter():
        child_tags = set()
        for child in parent:
            if child.tag in child_tags:
                repeated_tags.add((parent.tag, child.tag))
            child_tags.add(child.tag)
    return repeated_tags


def _strip_prefix(name: str) -> str:
    return name.rpartition(":")[2]


def _syntax_error(file_name: str, language: str, reason: str, *, line: int, column: int) -> InputError:
    return InputError(
        f"{file_name}, line {line}, column {column}: the {language} is cut short or damaged here ({reason}). "
        "Get or save it again."
    )
