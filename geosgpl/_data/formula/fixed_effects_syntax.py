"""The part of a formula after a bar, as in ``y ~ x | county + state:year``: the fixed effects to absorb."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection
from typing import Any

from ..._checks import MAX_FORMULA_LENGTH
from ..._errors import SGPLError
from .expressions import bind
from .quoting import Masked

_NAME = re.compile(r"\s*(?:C\(\s*([\w.]+)\s*\)|([\w.]+))\s*")


def _column(text: str, masked: Masked, columns: Collection[str]) -> str:
    found = _NAME.fullmatch(text)
    if found is None or text.strip() in masked.literals:
        raise SGPLError(
            f"After | come the columns to absorb, as in 'y ~ x | county + year', and {masked.restore(text).strip()!r} "
            "is not one. Join two with : for their combinations, and compute anything else as a column."
        )
    name = masked.restore(found[1] or found[2], ticks="")
    return bind(name, name, columns, {}, {}).columns[0]


def split(text: Any, columns: Collection[str]) -> tuple[Any, list[tuple[str, ...]]]:
    """The formula before the bar, and the columns of each effect. Any fault before it is left to its parser."""
    if not isinstance(text, str) or "|" not in text or len(text) > MAX_FORMULA_LENGTH:
        return text, []
    try:
        masked = Masked.of(text)
    except SyntaxError:
        return text, []
    depth = itertools.accumulate((c in "([{") - (c in ")]}") for c in masked.text)
    bars = [i for i, (c, level) in enumerate(zip(masked.text, depth)) if c == "|" and not level]
    if not bars or "~" not in masked.text[: bars[0]]:
        return text, []
    if len(bars) > 1 or "~" in masked.text[bars[0] :]:
        raise SGPLError(
            "A formula may have one | before the effects to absorb, and takes no instruments."
        )
    terms = [
        tuple(dict.fromkeys(_column(name, masked, columns) for name in re.split("[:^]", term)))
        for term in masked.text[bars[0] + 1 :].split("+")
    ]
    # Cut the text itself, so that errors quote it as it was written. A name after the bar may hold another.
    before = text.rsplit("|", 1 + masked.restore(masked.text[bars[0] + 1 :]).count("|"))[0]
    return before, list({frozenset(term): term for term in terms}.values())
