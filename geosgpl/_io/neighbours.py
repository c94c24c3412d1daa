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
from .id_spellings import positions_among, unquoted, value_of

ENDINGS = (".gal", ".gwt")
# GeoDa quotes a layer's name if it has a space, and R and pandas quote ids.
_QUOTED = r'"(?:[^"\\\n]|\\.|"")*"(?!\S)'
_WORD = re.compile(rf"{_QUOTED}|\S+")
# An id with spaces, and no quotes around it, is sought among runs of up to this many words.
_MOST_WORDS_IN_AN_ID = 12

_Entries = tuple[list[str], list[str], list[str]]  # the ids, and each link's source and target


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


def _words(text: str) -> list[str]:
    return _WORD.findall(text) if '"' in text else text.split()


def _count(word: str) -> int | None:
    """A whole number of zero or more, which R may write as 1e+05."""
    value = value_of(word)
    return value if isinstance(value, int) and value >= 0 else None


def _gal_by_words(path: Path, words: list[str], count: int) -> _Entries:
    """Each row is its id, how many neighbours it has, and their ids."""
    ids = []
    source = []
    target = []
    position = 0
    while position < len(words):
        size = _count(words[position + 1]) if position + 1 < len(words) else None
        if size is None or position + 2 + size > len(words):
            raise _faulty(
                path,
                f"the entry of {words[position]!r} does not give a count and then that many "
                "neighbours",
            )
        ids.append(words[position])
        source += [words[position]] * size
        target += words[position + 2 : position + 2 + size]
        position += 2 + size
    if len(ids) != count or len(set(ids)) != count:
        raise _faulty(
            path, f"its header promises {count:,} rows, and it has {len(set(ids)):,} different ones"
        )
    return ids, source, target


def _split_into_ids(words: list[str], size: int, ids: set[str]) -> list[str] | None:
    """The one way to read the words as `size` of the ids, or None if there is not just one."""
    # For each number of words, the ways to read that many: by their number of ids, where the last
    # id starts. That is None if there are several ways.
    ways: list[dict[int, int | None]] = [{0: 0}]
    for stop in range(1, len(words) + 1):
        ending_here: dict[int, int | None] = {}
        for start in range(max(0, stop - _MOST_WORDS_IN_AN_ID), stop):
            if " ".join(words[start:stop]) in ids:
                for before in ways[start]:
                    ending_here[before + 1] = None if before + 1 in ending_here else start
        ways.append(ending_here)

    neighbours = []
    stop = len(words)
    for n_ids in range(size, 0, -1):
        last_start = ways[stop].get(n_ids)
        if last_start is None:
            return None
        neighbours.append(" ".join(words[last_start:stop]))
        stop = last_start
    return None if stop else neighbours


def _gal_by_lines(path: Path, lines: list[str], count: int) -> _Entries | None:
    """The entries of a file whose ids have spaces, which libpysal and spdep write as they are.

    An entry is a line of its id and count, and a line of its neighbours. The result is None for a
    file that is not like that.
    """
    entries = [line.split() for line in lines[::2]]
    ids = [" ".join(entry[:-1]) for entry in entries]
    distinct = set(ids)
    if not (len(ids) == len(distinct) == count and any(" " in one for one in ids) and all(ids)):
        return None
    source = []
    target = []
    # If the last row is an island, its empty line was stripped.
    for one, entry, line in zip(ids, entries, [*lines[1::2], ""]):
        size = _count(entry[-1])
        neighbours = None if size is None else _split_into_ids(line.split(), size, distinct)
        if neighbours is None:
            raise SGPLError(
                f"The ids in {path.name} have spaces, and the neighbours of {one!r} cannot be told "
                "apart. Write it again with ids that have no spaces."
            )
        source += [one] * len(neighbours)
        target += neighbours
    return ids, source, target


def _gal(path: Path, body: str, count: int) -> _Entries:
    try:
        return _gal_by_words(path, _words(body), count)
    except SGPLError:
        entries = _gal_by_lines(path, body.splitlines(), count)
        if entries is None:
            raise
        return entries


def _respelt(target: list[str], ids: list[str]) -> list[str]:
    """The neighbours as `ids` spell them, for a file that has 7 in one place and 7.0 in another."""
    others = list(set(target) - set(ids))
    if not others:
        return target
    positions = positions_among(pd.Index(ids, dtype=object), pd.Index(others, dtype=object))
    spellings = {other: ids[i] for other, i in zip(others, positions) if i >= 0}
    return [spellings.get(one, one) for one in target]


def _gwt_values(path: Path, body: str, words: list[str]) -> np.ndarray:
    """Each line is two ids and a number."""
    for line in body.splitlines():
        n_words = len(_words(line))
        if n_words not in (0, 3):
            hint = ", or its ids have spaces" if n_words > 3 else ""
            raise _faulty(path, f"the line {line[:40]!r} is not two ids and a weight{hint}")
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
    header = _words(first)
    count = _count(header[1] if len(header) > 1 else first)
    if count is None or (len(header) > 1 and header[0] not in ("0", "1")):
        raise _faulty(
            path,
            f"its first line, {first[:40]!r}, is not the number of rows, or 0 and then that number",
        )
    if path.suffix.lower() == ".gal":
        ids, source, target = _gal(path, body, count)
        target = _respelt(target, ids)
        values = np.ones(len(source))
    else:
        words = _words(body)
        values = _gwt_values(path, body, words)
        source = words[::3]
        target = words[1::3]
        ids = list(dict.fromkeys(source + target))
        if len(ids) > count:  # so some id must be spelt in two ways
            target = _respelt(target, list(dict.fromkeys(source)))
            ids = list(dict.fromkeys(source + target))
    index = pd.Index(ids, dtype=object)
    rows = index.get_indexer(source)
    columns = index.get_indexer(target)
    if (columns < 0).any():
        raise _faulty(path, f"the neighbour {target[columns.argmin()]!r} has no entry of its own")
    if len(ids) > count:
        raise _faulty(path, f"its header promises {count:,} rows, and it has {len(ids):,}")
    field = unquoted(header[-1]) if len(header) > 3 else None
    return Links(ids=index, count=count, field=field, source=rows, target=columns, values=values)
