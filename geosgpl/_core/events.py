"""Whether a binary or count response has enough events for its tests to hold."""

from __future__ import annotations

from .rows import Rows

# Peduzzi and others (1996) found that a logit's tests fail below about ten events a variable.
EVENTS_FOR_EACH_COEFFICIENT = 10


def warnings(rows: Rows) -> list[str]:
    """With few events the estimates are far from normal, and a sandwich rests on those few rows."""
    about = rows.about
    family = rows.layout.roles.family
    if family is None and not about.binary_response:
        return []
    counts = {"with an event": about.events.nonzero}
    if about.binary_response or (family is not None and family.binary):
        counts["without an event"] = about.events.below_one
    rarer = min(counts, key=counts.__getitem__)

    coefficients = len(rows.layout.names)
    needed = EVENTS_FOR_EACH_COEFFICIENT * coefficients
    if counts[rarer] >= needed or counts[rarer] == rows.nobs:
        return []
    return [
        f"There are only {counts[rarer]:,} rows {rarer}, and tests of {coefficients} coefficients "
        f"need about {needed}. P-values and intervals may be too small. Use fewer terms, or add "
        "more areas or periods."
    ]
