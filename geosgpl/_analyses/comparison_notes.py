"""The notes under a comparison, on how to read it and on what its columns show."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.special import stdtrit

from .._formatting import number
from .._inference.covariance import MAX_DF
from .._messages import message
from .._output.reports.comparison import Column
from .._space.weights import Weights
from .comparison_draft import Draft

# Estimators disagree on a term if they span more than this many times the widest half-width of
# their 95% confidence intervals.
_DISAGREEMENT = 2
_UPPER_QUANTILE = 0.975
_DIGITS = 3

_TIMES = (
    "Seconds: a fit of your own is timed whole. The other columns start from its design matrix, "
    "and ML and GM include finding the neighbours. The times of OLS and of spreg leave out the "
    "robust standard errors."
)


def explanations(draft: Draft, weights: Weights | None) -> list[str]:
    """How to read the table. `weights` are those of ML and GM, if they were computed."""
    notes = [_on_standard_errors(draft), _TIMES]
    if weights is not None and draft.pairs is not None:
        notes.append(
            f"Pair correlation is not lambda. For ML and GM ({weights.label}) it and the marginal "
            "variance are what those models imply for the paired rows."
        )
    elif weights is not None:
        notes.append(f"ML and GM have these weights: {weights.label}.")

    if draft.model.has_rho:
        of_ols = "the sum of OLS's for a term and its W_ term" if draft.model.has_theta else "OLS's"
        notes.append(
            f"Beside rho a coefficient is not an effect, so set {of_ols} against the fit's total "
            "impacts."
        )
    return notes


def _on_standard_errors(draft: Draft) -> str:
    note = "Standard errors are in brackets."
    if any(column.of_kind(robust=True) for column in draft.columns.values()):
        note += (
            " Compare those of one kind. Clustered and Conley ones allow for spatial dependence "
            "and unequal variances. Model-based ones trust their model, and can be much smaller."
        )
    if draft.rough_columns:
        labels = " and ".join(draft.labels[key] for key in draft.rough_columns)
        note += f" The robust ones of {labels} are rough. A separate fit gives the reason."
    return note


def column_warnings(draft: Draft, keys: Iterable[str]) -> list[str]:
    """The note of each of these columns that has one, after the column's label."""
    notes: list[str] = []
    for key in keys:
        column = draft.columns.get(key)
        if column is not None and column.note:
            notes.append(message("{label}: {note}", label=draft.labels[key], note=column.note))
    return notes


def disagreement(draft: Draft) -> list[str]:
    """A note on the term whose estimates lie furthest apart, if they are too far apart."""
    keys = list(draft.columns)
    if draft.model.has_rho:
        # Beside rho the coefficients mean something else than those of OLS.
        keys = [key for key in keys if key != "ols"]
    if len(keys) < 2:
        return []

    names = draft.fit.names
    estimates = np.array([draft.columns[key].params for key in keys])  # (columns, terms)
    half_widths = np.array([_half_widths(draft.columns[key]) for key in keys])
    with np.errstate(invalid="ignore", divide="ignore"):
        spans = np.nan_to_num(np.ptp(estimates, axis=0) / half_widths.max(axis=0))
    spans[np.array(names) == "Intercept"] = 0.0
    term = int(spans.argmax())
    if spans[term] <= _DISAGREEMENT:
        return []

    def estimate_in_words(column: int) -> str:
        return f"{number(estimates[column, term], _DIGITS)} by {draft.labels[keys[column]]}"

    ascending = np.argsort(estimates[:, term])
    fix = "Add terms for such a cause"
    if not (draft.fit.family or draft.model.has_rho):
        fix += message(", or try {option:model='durbin'}")
    note = message(
        "The estimators disagree on {term!r} by far more than their errors: {lowest}, and "
        "{highest}. They would agree if the model were right. Some compare near neighbours and "
        "others the whole area, so this suggests an omitted cause that varies with location, or an "
        "effect that spills over. {fix}; or else report the range.",
        term=names[term],
        lowest=estimate_in_words(ascending[0]),
        highest=estimate_in_words(ascending[-1]),
        fix=fix,
    )
    return [note]


def _half_widths(column: Column) -> np.ndarray:
    """Of the 95% confidence intervals of a column's coefficients."""
    df = np.minimum(column.standard_errors.df, MAX_DF)
    return column.standard_errors.bse * stdtrit(df, _UPPER_QUANTILE)
