"""The fixed effects after a formula's bar, as in ``y ~ x | county + state:year``."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

from ..._checks import MAX_FORMULA_LENGTH
from ..._errors import SGPLError
from .expressions import bind
from .quoting import Masked

_NAME = re.compile(r"\s*(?:C\(\s*([\w.]+)\s*\)|([\w.]+))\s*")


def _column(text: str, masked: Masked, columns: Collection[str]) -> str:
    match = _NAME.fullmatch(text)
    if match is None or text.strip() in masked.literals:
        raise SGPLError(
            "After | come the columns to absorb, as in 'y ~ x | county + year', and "
            f"{masked.restore(text).strip()!r} is not one. Join two with : for their combinations, "
            "and compute anything else as a column."
        )
    name = masked.restore(match[1] or match[2], ticks="")
    return bind(name, name, columns, {}, {}).columns[0]


def split(text: Any, columns: Collection[str]) -> tuple[Any, list[tuple[str, ...]]]:
    """The formula before the bar, and the columns of each effect.

    Any fault before it is left to its parser.
    """
    if not isinstance(text, str) or "|" not in text or len(text) > MAX_FORMULA_LENGTH:
        return text, []
    try:
        masked = Masked.of(text)
    except SyntaxError:
        return text, []
    depths = masked.bracket_depths()
    bars = [i for i, character in enumerate(masked.text) if character == "|" and not depths[i]]
    if not bars or "~" not in masked.text[: bars[0]]:
        return text, []
    if len(bars) > 1 or "~" in masked.text[bars[0] :]:
        raise SGPLError(
            "A formula may have one | before the effects to absorb, and takes no instruments."
        )
    after = masked.text[bars[0] + 1 :]
    terms: dict[frozenset[str], tuple[str, ...]] = {}  # so that a:b and b:a are one effect
    for term in after.split("+"):
        names = [_column(name, masked, columns) for name in re.split("[:^]", term)]
        terms[frozenset(names)] = tuple(dict.fromkeys(names))

    # Cut the text itself, so that messages quote it as it was written. A quoted name after the
    # bar may hold another bar.
    bars_in_names = masked.restore(after).count("|")
    before = text.rsplit("|", 1 + bars_in_names)[0]
    return before, list(terms.values())
