"""Messages that remember which options they name, so that each interface can word them its own way.

A `Message` is an ordinary string, worded for Python. It also keeps its parts, from which the
command line prints flags and the QGIS dialogs print the names of their fields. No interface
searches the finished text, so a user's own words are never changed.

    message("There are only {count:,} pairs. Use {option:method='blocks'}.", count=count)

An f-string or `str.join` gives a plain string and loses the parts. To combine messages, pass one
as a value to `message`, or use `+` or `joined`.
"""

from __future__ import annotations

import enum
import string
from collections.abc import Callable, Iterable
from dataclasses import dataclass


class Code(enum.Enum):
    """Names the messages that other code has to recognise."""

    DROPPED_ROWS = enum.auto()
    LOOKS_LIKE_A_PANEL = enum.auto()
    COLLINEAR_COLUMN = enum.auto()


@dataclass(frozen=True)
class Option:
    """A mention of an option in Python's spelling: ``runs``, ``cutoff=`` or ``method='ols'``."""

    python: str

    @property
    def name(self) -> str:
        return self.python.partition("=")[0]

    @property
    def value(self) -> str:
        """As Python spells it, or empty if the mention has none."""
        return self.python.partition("=")[2]


@dataclass(frozen=True)
class Advice:
    """A fix that differs between the interfaces by more than the spelling of an option."""

    python: str
    shell: str  # with {prefix} in each flag for reading, which the new file's flags fill
    dialog: str | None = None  # by default the same as in Python


Part = str | Option | Advice


class Message(str):
    parts: tuple[Part, ...] = ()
    code: Code | None = None

    @classmethod
    def of(cls, parts: Iterable[Part], code: Code | None = None) -> Message:
        parts = tuple(parts)
        texts = [part if isinstance(part, str) else part.python for part in parts]
        made = cls("".join(texts))
        made.parts = parts
        made.code = code
        return made

    def __add__(self, other: str) -> Message:
        return Message.of(parts_of(self) + parts_of(other), self.code or code_of(other))

    def __radd__(self, other: str) -> Message:
        return Message.of(parts_of(other) + parts_of(self), self.code)


def message(template: str, /, *, code: Code | None = None, **values: object) -> Message:
    """Fill in a template as `str.format` does, with ``{option:...}`` for a mention of an option.

    The template must be a literal. Anything that came from the user goes in as a value.
    """
    formatter = string.Formatter()
    parts: list[Part] = []
    for text, field, specification, conversion in formatter.parse(template):
        parts.append(text)
        if field is None:
            continue
        specification = (specification or "").format(**values)
        if field == "option":
            parts.append(Option(specification))
            continue
        value = formatter.get_field(field, (), values)[0]
        value = formatter.convert_field(value, conversion)
        if isinstance(value, Message | BaseException):
            parts.extend(parts_of(value))
        else:
            parts.append(format(value, specification))
    return Message.of(parts, code)


def advice(python: str, *, shell: str, dialog: str | None = None) -> Message:
    return Message.of([Advice(python, shell, dialog)])


def joined(separator: str, texts: Iterable[str]) -> Message:
    """`separator.join(texts)`, keeping the parts."""
    parts: list[Part] = []
    for position, text in enumerate(texts):
        if position:
            parts.append(separator)
        parts.extend(parts_of(text))
    return Message.of(parts)


def _carried(source: object) -> object:
    """The message that an exception or a warning carries, or else the object itself."""
    if isinstance(source, BaseException) and len(source.args) == 1:
        return source.args[0] if isinstance(source.args[0], Message) else source
    return source


def parts_of(source: object) -> tuple[Part, ...]:
    carried = _carried(source)
    return carried.parts if isinstance(carried, Message) else (str(source),)


def code_of(source: object) -> Code | None:
    carried = _carried(source)
    return carried.code if isinstance(carried, Message) else None


def worded(source: object, word: Callable[[Option | Advice], str]) -> str:
    """A text, warning or exception, with its options and advice as an interface words them."""
    return "".join(part if isinstance(part, str) else word(part) for part in parts_of(source))
