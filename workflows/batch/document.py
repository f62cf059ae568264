"""Reading a job file's YAML into mappings, lists and text, within limits.

Every value stays text, as on a command line, until the schema gives it its type. YAML's own
guesses would make 5400 of the time limit 1:30:00, 8 of 010, and False of a band named NO.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from unspeckle.pipeline.errors import InputError, MissingInputError

MOST_BYTES = 16 << 20
MOST_VALUES = 200_000
MOST_LEVELS = 16

_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAGS = {f"tag:yaml.org,2002:{tag}" for tag in ("str", "int", "float", "bool", "seq", "map")}
_QUOTE = "Indent with spaces, and put 'single quotes' round a path with any of * { [ : # \\ in it."
_TOO_DEEP = f"values are nested deeper than {MOST_LEVELS} levels, which no key needs."
# As pasted from a web page, in an indent or after a key. YAML takes it for a letter.
_ODD_SPACE = re.compile(r"^ *(?:[\w-]+:)?\xa0", re.M)
_PARSER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


def read_document(path: Path) -> Any:
    """Give a file's one YAML document; None if it is empty."""
    text = _text_of(path)
    if odd := _ODD_SPACE.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(f"{path}, line {line}: there is a no-break space. Type a plain one.")
    try:
        return _Builder(path, yaml.parse(text, _PARSER)).document()
    except yaml.MarkedYAMLError as error:
        # Not the error's own text, which quotes the line, and so perhaps a signed address.
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        # libyaml looks ahead, and so may meet its own limit of nesting before we meet ours.
        problem = _TOO_DEEP if "nesting" in str(error.problem) else f"{error.problem}. {_QUOTE}"
        raise InputError(f"{path}, line {line}: {problem}") from None
    except yaml.YAMLError:
        raise InputError(f"{path} holds control characters. Give a job file, in YAML.") from None


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        raise MissingInputError(f"The job file {path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"The job file {path} cannot be read: {error.strerror}.") from None
    if len(data) > MOST_BYTES:
        raise InputError(
            f"{path} is over {MOST_BYTES >> 20} MiB, the limit for a job file. "
            "Name the inputs by patterns."
        )
    try:
        # YAML tells UTF-8, 16 and 32 apart as JSON does: by a byte-order mark, or by the zeros.
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the job file as UTF-8."
        ) from None


class _Builder:
    """Builds values from the parser's events, so that it can stop at the first one too many."""

    def __init__(self, path: Path, events: Iterator[yaml.Event]) -> None:
        self._path, self._events = path, events
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._values = self._characters = 0

    def document(self) -> Any:
        found = None
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                if (value := self._value(next(self._events), level=0)) is None:
                    continue
                if found is not None:
                    raise self._refusal(event, "a second document begins. Keep one in a file.")
                found = value
        return found

    def _value(self, event: Any, level: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._refusal(event, f"a value starts with *, but is no alias. {_QUOTE}")
            value, values, characters = self._anchors[event.anchor]
            self._count(event, values, characters)
            return value
        if event.tag and event.tag not in _PLAIN_TAGS:
            raise self._refusal(event, f"the tag {event.tag} is not allowed. Give a plain value.")
        if level > MOST_LEVELS:
            raise self._refusal(event, _TOO_DEEP)
        values, characters = self._values, self._characters
        self._count(event, 1, len(getattr(event, "value", "")))
        if isinstance(event, yaml.ScalarEvent):
            value = None if event.implicit[0] and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, level + 1) for item in self._members()]
        else:
            value = self._mapping(level + 1)
        if event.anchor:
            size = self._values - values, self._characters - characters
            self._anchors[event.anchor] = value, *size
        return value

    def _mapping(self, level: int) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._members():
            key = self._value(event, level)
            if not isinstance(key, str):
                raise self._refusal(event, f"a key must be a word. {_QUOTE}")
            if key in mapping:
                raise self._refusal(event, f"the key {key!r} is given twice. Give it once.")
            mapping[key] = self._value(next(self._events), level)
        return mapping

    def _members(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _count(self, event: yaml.Event, values: int, characters: int) -> None:
        self._values += values
        self._characters += characters
        if self._values > MOST_VALUES or self._characters > MOST_BYTES:
            raise self._refusal(
                event,
                f"with its aliases written out, the file passes the limit of {MOST_VALUES:,} "
                f"values or {MOST_BYTES >> 20} MiB. Name the inputs by patterns.",
            )

    def _refusal(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._path}, line {event.start_mark.line + 1}: {problem}")
