"""Messages as the command line words them, with flags in place of Python's options."""

from __future__ import annotations

from functools import partial

from .._messages import Advice, Option, worded
from .arguments import FIT, READ

_FLAGS = {*FIT, *READ, "method", "ml_limit", "interval", "overwrite", "spatial"}


def for_shell(source: object, prefix: str = "") -> str:
    """A text, warning or exception for the shell. `prefix` goes before the flags for reading."""
    return worded(source, partial(_word, prefix))


def _word(prefix: str, part: Option | Advice) -> str:
    if isinstance(part, Advice):
        return part.shell.format(prefix=prefix)
    if part.name not in _FLAGS:
        return part.python

    flag = part.name.replace("_", "-")
    if part.name in READ:
        flag = prefix + flag
    if part.value in ("", "True"):
        return f"--{flag}"
    if part.value == "False":
        return f"--no-{flag}"
    return f"--{flag} {_argument(part.value)}"


def _argument(value: str) -> str:
    """From Python's spelling of a value to the shell's."""
    if value == "None":  # as in n_pairs=None
        return "all"
    if value[0].isdigit():
        return value.replace(",", "")
    text = value.strip("'\"")
    return text if text.replace("_", "").isalnum() else f"'{text}'"
