"""GAL and GWT files, as GeoDa, PySAL and R write them.

libpysal's readers build Python objects for every link, need the .dbf that a GWT names, and fail on
a byte-order mark.
"""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .._errors import SGPLError
from . import encodings, paths

ENDINGS = (".gal", ".gwt")


@dataclass(frozen=True, kw_only=True)
class Links:
    # As text. A GWT file has no line for an island, so there may be fewer ids than `count`.
    ids: pd.Index
    count: int
    field: str | None  # the id column, if the header names one
    source: np.ndarray  # positions in `ids`
    target: np.ndarray
    values: np.ndarray


def _faulty(path: Path, problem: str) -> SGPLError:
    return SGPLError(
        f"{path.name} is not a whole {path.suffix[1:].upper()} file: {problem}. Write it again."
    )


def _gal(path: Path, words: list[str], count: int) -> tuple[list[str], list[str], list[str]]:
    """Each row is its id, how many neighbours it has, and their ids."""
    ids = []
    source = []
    target = []
    position = 0
    while position < len(words):
        size = words[position + 1] if position + 1 < len(words) else ""
        if not size.isdecimal() or position + 2 + int(size) > len(words):
            raise _faulty(
                path,
                f"the entry of {words[position]!r} does not give a count and then that many "
                "neighbours",
            )
        ids.append(words[position])
        source += [words[position]] * int(size)
        target += words[position + 2 : position + 2 + int(size)]
        position += 2 + int(size)
    if len(ids) != count or len(set(ids)) != count:
        raise _faulty(
            path, f"its header promises {count:,} rows, and it has {len(set(ids)):,} different ones"
        )
    return ids, source, target


def _gwt_values(path: Path, body: str, words: list[str]) -> np.ndarray:
    """Each line is two ids and a number."""
    bad_line = re.search(r"(?m)^(?![ \t]*(\S+[ \t]+\S+[ \t]+\S+)?[ \t]*$).*", body)
    if bad_line:
        raise _faulty(path, f"the line {bad_line[0][:40]!r} is not two ids and a weight")
    texts = words[2::3]
    values = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(dtype=float)
    usable = np.isfinite(values) & (values >= 0)
    if not usable.all():
        raise _faulty(
            path, f"the weight {texts[usable.argmin()]!r} is not a number of zero or more"
        )
    return values


def read(name: str | os.PathLike[str]) -> Links:
    path = paths.literal(name)
    if not path.is_file():
        raise SGPLError(f"There is no file {path}. Check the name and the folder.")
    text = encodings.to_utf8(path.read_bytes(), None)[0].decode()
    first, _, body = "\n".join(text.strip().splitlines()).partition("\n")
    header = first.split()
    words = body.split()
    size = header[1] if len(header) > 1 else first.strip()
    if not size.isdecimal() or (len(header) > 1 and header[0] not in ("0", "1")):
        raise _faulty(
            path,
            f"its first line, {first[:40]!r}, is not the number of rows, or 0 and then that number",
        )
    if path.suffix.lower() == ".gal":
        ids, source, target = _gal(path, words, int(size))
        values = np.ones(len(source))
    else:
        values = _gwt_values(path, body, words)
        source = words[::3]
        target = words[1::3]
        ids = list(dict.fromkeys(source + target))
    index = pd.Index(ids, dtype=object)
    rows = index.get_indexer(source)
    columns = index.get_indexer(target)
    if (columns < 0).any():
        raise _faulty(path, f"the neighbour {target[columns.argmin()]!r} has no entry of its own")
    if len(ids) > int(size):
        raise _faulty(path, f"its header promises {int(size):,} rows, and it has {len(ids):,}")
    field = header[-1] if len(header) > 3 else None
    return Links(
        ids=index, count=int(size), field=field, source=rows, target=columns, values=values
    )
