"""The spatial autoregressive models of some rows. Neighbours, products and traces are found once for all of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._data.design import Design
from ..._data.formula.parsing import term_names
from ..._data.frame import Prepared
from ..._errors import SGPLError, listing, suggest, warned_on_failure
from ..._options import Options
from ..._progress import stage
from ..._space import neighbours
from ..._space.weights import Weights
from ..._types import Sparse
from ..linear import gram
from .absorbed_effects import Within
from .likelihood import MODELS, Columns, Likelihood, Model, Products
from .maximisation import Peak, Search
from .unbalanced import Gaps

_ABSORBED = (
    1e-18  # of the rows' count: a scaled column with a smaller sum of squares has been swept away
)


def lagged_columns(data: Prepared, asked: str | Sequence[str] | None) -> list[int]:
    """The columns of the terms that get a spatial lag: those named, or else all that are numbers alone."""
    layout = data.model.layout
    if asked is None:
        return [j for term in layout.terms if term.numeric for j in term.columns]
    known: dict[str, list[int]] = {
        name: [j] for j, name in enumerate(layout.names) if name != "Intercept"
    }
    for term in (term for term in layout.terms if term.factors):
        for name in {":".join(term.factors), ":".join(sorted(term.factors))}:
            known[name] = sorted({*known.get(name, []), *term.columns})
    found: set[int] = set()
    for item in [asked] if isinstance(asked, str) else asked:
        try:
            names = [item] if item in known else term_names(item)
        except SGPLError:
            raise SGPLError(
                f"lagged cannot be read: {item!r}. Join terms with +, as in 'area + age'."
            ) from None
        for name in names:
            if name not in known:
                raise SGPLError(
                    f"lagged names {name!r}, which is not a term of the formula. {suggest(name, known)}"
                )
            found.update(known[name])
    return sorted(found)


def _with_intercept(lagged: list[int], data: Prepared, weights: Weights) -> list[int]:
    """Under weights that are not row-standardised the intercept is lagged too, as in R's spatialreg.

    Without its lag, the model would change with the origin of every lagged term.
    """
    if weights.standardised or not lagged:
        return lagged
    intercept = [j for term in data.model.layout.terms if not term.factors for j in term.columns]
    return sorted([*intercept, *lagged])


def _for_scaled_rows(weights: Weights, design: Design) -> Sparse:
    """D W D^-1, where D has the roots of the rows' weights: it does to DZ what W does to Z, and has W's determinant."""
    if design.layout.roles.weights is None:
        return weights.matrix
    root = np.sqrt(design.weights[weights.order])
    return (sp.diags(root) @ weights.matrix @ sp.diags(1 / root)).tocsr()


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One model at its peak."""

    likelihood: Likelihood
    positions: list[int]  # of its columns, among those of all the models
    peak: Peak
    llf: float
    parameters: int  # all of them but any fixed effects, the variance too
    rows: int

    @property
    def bic(self) -> float:
        return float(self.parameters * np.log(self.rows) - 2 * self.llf)


class Autoregression:
    def __init__(self, data: Prepared, options: Options, names: Sequence[str]) -> None:
        """Fit the models with these names. Of several, those that cannot be fitted are left out, with a note."""
        self.data, self.options, self.notes = data, options, list[str]()
        models = [MODELS[name] for name in names]
        lagged = (
            lagged_columns(data, options.lagged) if any(model.theta for model in models) else []
        )
        with stage(0.0, 0.35, "finding neighbours"):
            self.weights = neighbours.build(data, options.k, options.radius, options.w)
        lagged = _with_intercept(lagged, data, self.weights)
        with stage(0.35, 0.45, "cross-products"):
            self.within = within = Within.of(data, self.weights)
            with_wy, with_lam = (
                any(model.rho for model in models),
                any(model.lam for model in models),
            )
            sources = [*lagged, len(data.model.layout.names)] if with_wy else lagged
            self.gaps = Gaps.of(data) if sources else None
            self.controls = self.gaps.controls(data, self.weights, sources) if self.gaps else {}
            self.columns = Columns.of(
                data.design, self.weights, lagged, with_wy, within.sweep, self.controls
            )
            self.matrix = _for_scaled_rows(self.weights, data.design)
            sums = Products.of(self.columns.values, self.matrix, within.sweep if with_lam else None)
            self.sums = replace(sums, n=within.rows - within.ones)
        self.least_squares = self._likelihood("ols")
        likelihoods, left_out = {}, dict[str, list[str]]()
        for name in names:
            try:
                likelihoods[name] = self._likelihood(name)
            except SGPLError as error:
                if len(names) == 1:
                    with warned_on_failure(self.weights.warnings):
                        raise
                left_out.setdefault(str(error), []).append(name)
        self.notes += [
            f"{listing(models)} could not be fitted. {why}" for why, models in left_out.items()
        ]
        with stage(0.45, 0.6, "traces"):
            self.search = Search(self.weights, options.logdet == "exact", options.seed, within.ones)
        counts = {
            name: len(found.sums.plain) + found.model.lam for name, found in likelihoods.items()
        }
        with stage(0.6, 1.0, "log-determinant"):
            peaks = self.search.peaks(
                likelihoods,
                {name: count * np.log(self.sums.n) / 2 for name, count in counts.items()},
            )
        self.candidates = {
            name: Candidate(
                likelihood=likelihoods[name],
                positions=self._positions(MODELS[name]),
                peak=peak,
                llf=self._constant + within.share * peak.value,
                parameters=counts[name],
                rows=within.free,
            )
            for name, peak in peaks.items()
        }

    def _positions(self, model: Model) -> list[int]:
        """The model's columns, without the controls and the unasked-for lags that add nothing to those before them.

        In a panel, for example, the lag of a trend over time is the trend itself.
        """
        columns, plain = self.columns, self.sums.plain
        optional = set(columns.control_positions)
        for position, source in zip(columns.lag_positions, columns.lagged):
            if self.options.lagged is None or columns.scaling.names[source] == "Intercept":
                optional.add(position)
        at = [
            j
            for j in columns.positions(model)
            if j not in optional or plain[j, j] >= _ABSORBED * self.sums.n
        ]
        while (dependent := gram.first_dependent(plain[np.ix_(at, at)])) and at[
            dependent[0]
        ] in optional:
            del at[dependent[0]]
        return at

    def _likelihood(self, name: str) -> Likelihood:
        model = MODELS[name]
        if model.theta and not self.columns.lagged:
            raise SGPLError(
                "There is no numeric term to give a spatial lag. Name the terms with lagged=."
            )
        at = self._positions(model)
        if model.theta and not set(at) & set(self.columns.lag_positions):
            raise SGPLError(
                "Every spatial lag of a term is collinear with the terms or the fixed effects. Use other neighbours, "
                "or a model without lagged terms."
            )
        sums, names = self.sums.among(at), self.columns.scaling.of(at).names
        if len(set(names[: len(names) - model.rho])) < len(names) - model.rho:
            raise SGPLError(
                "A term of the formula has the name of a spatial lag, which starts with W_. Rename it."
            )
        lost = [name for name, size in zip(names, np.diag(sums.plain)) if size < _ABSORBED * sums.n]
        if self.within.sweep is not None and lost:
            raise SGPLError(
                f"The fixed effects absorb {listing(lost)}. Use other neighbours, or name the terms with lagged=."
            )
        try:
            gram.check(sums.plain, names, self.within.free)
        except SGPLError as error:
            if model.theta and "'W_" in str(error):
                raise SGPLError(
                    f"{error} To leave out a term's lag, name the others with lagged=."
                ) from None
            raise
        if (
            model.rho
            and model.lam
            and not any(term.factors for term in self.data.model.layout.terms)
        ):
            raise SGPLError(
                "With no regressor, rho cannot be told from lambda. Add one, or fit a simpler model."
            )
        return Likelihood(model, sums)

    @cached_property
    def _constant(self) -> float:
        design = self.data.design
        of_weights = (
            0.0 if design.layout.roles.weights is None else float(np.log(design.weights).sum() / 2)
        )
        return (
            gram.log_likelihood(self.columns.scaling.response_scale**2, self.within.free)
            + of_weights
        )

    @property
    def llf_of_ols(self) -> float:
        return self._constant + self.within.share * self.least_squares.value([], [])

    @property
    def ranking(self) -> list[str]:
        """The models from the lowest BIC up."""
        return sorted(self.candidates, key=lambda name: self.candidates[name].bic)

    def reason(self) -> str:
        """Why the model of the lowest BIC is the one to fit, and what it means."""
        best, *others = self.ranking
        text = f"The {best} model has the lowest BIC"
        if others:
            lead = self.candidates[others[0]].bic - self.candidates[best].bic
            text += f", {lead:,.1f} below that of the {others[0]} model"
            text += (
                ", which is too close to tell them apart: choose by what you know of the subject"
                if lead < 2
                else ""
            )
        return f"{text}. It says that {MODELS[best].meaning}."
