"""Whether a binary or count response has enough events for its tests to hold."""

from __future__ import annotations

from .rows import Rows

# Peduzzi and others (1996) found that the tests of a logit fail below about ten events for each variable.
EVENTS_FOR_EACH_COEFFICIENT = 10


def warnings(rows: Rows) -> list[str]:
    """With few events the estimates are far from normal, and a sandwich rests on those few rows alone."""
    about, family = rows.about, rows.layout.roles.family
    if family is None and not about.binary_response:
        return []
    counts = {"with an event": about.events.nonzero}
    if about.binary_response or (family is not None and family.binary):
        counts["without an event"] = about.events.below_one
    kind = min(counts, key=counts.__getitem__)
    coefficients = len(rows.layout.names)
    if counts[kind] >= EVENTS_FOR_EACH_COEFFICIENT * coefficients or counts[kind] == rows.nobs:
        return []
    return [
        f"There are only {counts[kind]:,} rows {kind}, and tests of {coefficients} coefficients need about "
        f"{EVENTS_FOR_EACH_COEFFICIENT * coefficients}. P-values and intervals may be too small. Use fewer terms, or "
        "add more areas or periods."
    ]
