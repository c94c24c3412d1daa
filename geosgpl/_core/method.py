"""What a method must say about itself. The rest of the package asks it, and never tests its name."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, Generic

import numpy as np

from .._checks import check_draws
from .._errors import SGPLError, suggest
from .._options import COMMON, SPECS, Options, one_kind_of_neighbours
from .._prepare.design import Design
from .._prepare.families import FAMILIES
from . import registry
from .estimate import D, Estimate, WithPairCorrelation
from .rows import Rows
from .trend import Linear, Predictor

if TYPE_CHECKING:
    from .fit import Fit

Line = tuple[str, str]  # of a summary: a label and its text


def _check_family(options: Options) -> None:
    family = FAMILIES.get(options.family)
    if options.exposure is not None and (family is None or family.binary):
        raise SGPLError(
            f"An exposure is for counts and amounts, not for family={options.family!r}. Use family='poisson', or give "
            "a share's number of trials, or a mean's number of rows, as weights=."
        )
    if options.offset is not None and family is None:
        raise SGPLError("An offset needs a family other than the Gaussian. Subtract it instead, as in I(y - offset).")


def _products(design: Design, fitted: np.ndarray) -> np.ndarray:
    """The count, sums and products of the response and fitted values, about a centre that all partitions share.

    With an exposure both are rates, since counts would agree merely because large places have more.
    """
    roles, centre = design.layout.roles, design.layout.shift[-1]
    y, f = design.response - centre, fitted - centre
    if roles.family is not None and not roles.family.binary:  # the link is the logarithm, so an offset is an exposure
        exposure = np.exp(roles.shift(design.arrays))
        y, f = y / exposure, f / exposure
    return np.array([len(y), y.sum(), f.sum(), *(np.einsum("i,i", a, b) for a, b in ((y, y), (y, f), (f, f)))])


def _products_of_design(scaled: np.ndarray, design: Design) -> np.ndarray:
    return _products(design, design.means(scaled))


class Method(ABC, Generic[D]):
    """A way to fit a regression, whose own findings are of the type D."""

    name: ClassVar[str]
    title: ClassVar[str]  # over the summary
    about: ClassVar[str]  # a few words for a list of methods
    options: ClassVar[tuple[str, ...]]  # those of `Options` that it takes, beyond the common ones
    result: ClassVar[type]  # the class that the user gets
    layers: ClassVar[tuple[str, ...]] = ("observations",)
    cov_type: ClassVar[str] = "cluster"  # by default
    trusts_model: ClassVar[bool] = True  # whether it has model-based errors
    absorbs: ClassVar[bool] = True  # fixed effects
    on_dask: ClassVar[bool] = False
    predicts_spatially: ClassVar[bool] = False  # by default

    @abstractmethod
    def estimate(self, rows: Rows, options: Options) -> Estimate[D]:
        """Fit these rows."""

    def needs_crs(self, options: Options) -> bool:
        """Whether the fit uses H3 cells or distances."""
        return True

    def settled(self, options: Options, rows: Rows) -> Options:
        """The options with any default that depends on the rows filled in."""
        return options

    def coefficients(self, fit: Fit[D]) -> dict[str, float]:
        """By name, in the user's units."""
        return dict(zip(fit.rows.layout.names, fit.rows.layout.coefficients(fit.estimate.scaled)))

    def residuals(self, fit: Fit[D]) -> np.ndarray:
        """The response minus the trend, or with a family Pearson's residuals, for rows in memory."""
        return fit.rows.in_memory("This").design.residuals(fit.estimate.scaled)

    def predictor(self, fit: Fit[D]) -> Predictor:
        """What gives the trend of new rows."""
        data = fit.rows.local
        return Linear(model=fit.rows.about.model, scaled=fit.estimate.scaled, fitted=data.design if data else None)

    def error_variance(self, fit: Fit[D]) -> tuple[float, float]:
        """The variance of a response about its trend is the first, plus the second over the row's weight."""
        return 0.0, fit.estimate.variance.value

    def wrap(self, fit: Fit[D]) -> Any:
        """The result that the user gets."""
        return self.result(fit)

    def compared_as(self, fit: Fit[D]) -> str:
        """The fit's column in a comparison: the first, or that of a peer which it equals."""
        return "sgpl"

    def rsquared(self, fit: Fit[D]) -> float:
        """The squared correlation of the response and the fitted values."""
        if fit.rows.local is None:
            sums = fit.rows.over_designs(partial(_products_of_design, fit.estimate.scaled))
        else:
            sums = _products(fit.rows.local.design, fit.fitted)
        count, y, f, yy, yf, ff = sums
        yy, yf, spread = yy - y * y / count, yf - y * f / count, ff - f * f / count
        return float(yf**2 / (yy * spread)) if spread > 1e-12 * ff + 1e-24 * yy else 0.0

    def label(self, fit: Fit[D]) -> str:
        """A word or two for a column of a table."""
        assert isinstance(fit.details, WithPairCorrelation)
        return fit.details.heading

    def statistics(self, fit: Fit[D]) -> dict[str, float]:
        """Any ``llf`` and ``bic`` that can be set beside those of other fits."""
        return {}

    def caveat(self, fit: Fit[D]) -> str | None:
        """What a table of fits must say under this one's numbers, to follow its heading."""
        return None

    def heading(self, fit: Fit[D]) -> str:
        return self.title

    def tables(self, fit: Fit[D]) -> list[Any]:
        """The method's own tables in the summary, under the coefficients."""
        return []

    def facts(self, fit: Fit[D]) -> dict[str, Any]:
        """Plain values for the record's ``details``."""
        return fit.details.facts()

    def lines(self, fit: Fit[D]) -> list[Line]:
        """The method's own lines in the summary."""
        return []

    def advice(self, fit: Fit[D]) -> list[str]:
        """Notes under the summary on how to read it."""
        return []

    def stored_layers(self, fit: Fit[D]) -> tuple[str, ...]:
        """Those of `layers` that this fit can bring into memory, and the rows' own shapes if they have any."""
        if fit.rows.local is None:
            return tuple(name for name in self.layers if name != "observations")
        return (*self.layers, "features") if fit.rows.local.has_shapes else self.layers

    def _check_names(self, given: Mapping[str, Any]) -> None:
        for name in given:
            if name not in SPECS:
                raise SGPLError(f"There is no option {name!r}. {suggest(name, ['method', *SPECS])}")
            if name not in COMMON + self.options:
                owners = " or ".join(f"method={owner!r}" for owner in registry.owners(name))
                also = " Giving model= does that." if registry.owners(name) == registry.owners("model") else ""
                raise SGPLError(
                    f"The option {name} does not belong to method={self.name!r}. Leave it out, or use {owners}."
                    + (also if name != "model" else "")
                )

    def _check_errors(self, options: Options) -> None:
        if options.cov_type == "model" and not self.trusts_model:
            raise SGPLError(
                f"cov_type='model' does not belong to method={self.name!r}, whose runs share their rows. Leave it out, "
                "or use method='blocks'."
            )
        kind = "model-based" if options.cov_type == "model" else "Conley"
        if options.cov_type != "cluster" and options.cluster_resolution != "auto":
            raise SGPLError(f"cluster_resolution has no effect on {kind} errors. Leave one of the two out.")
        if options.cov_type != "cluster" and options.cluster is not None:
            other = "cov_type" if options.cutoff is None else "cutoff="
            raise SGPLError(f"cluster= has no effect on {kind} errors. Leave out either it or {other}.")
        if options.cluster is not None and options.cluster_resolution != "auto":
            raise SGPLError("Both cluster and cluster_resolution say what the clusters are. Pass only one of them.")
        if options.cov_type == "conley" and options.cutoff is None:
            raise SGPLError("Conley errors need the metres that the dependence reaches, as in cutoff=50000.")
        if options.cov_type != "conley" and (options.cutoff is not None or options.kernel != Options.kernel):
            name = "kernel" if options.cutoff is None else "cutoff"
            raise SGPLError(f"The {name} is for Conley errors. Leave it out, or pass cov_type='conley'.")

    def parse(self, given: Mapping[str, Any]) -> Options:
        """Check what the user passed, and fill in the defaults."""
        given = {
            name: value for name, value in given.items() if value is not None or getattr(Options, name, 0) is not None
        }
        if isinstance(given.get("family"), str) and given["family"] == Options.family:  # which every method has
            given = {name: value for name, value in given.items() if name != "family"}
        self._check_names(given)
        one_kind_of_neighbours(given)
        names_clusters = "cluster" in given or isinstance(given.get("cluster_resolution"), Integral)
        implied = "cluster" if names_clusters else self.cov_type
        implied = "conley" if "cutoff" in given else implied
        checked: dict[str, Any] = {name: SPECS[name].checked(name, value) for name, value in given.items()}
        options = Options(**{"cov_type": implied, **checked})
        if options.n_pairs is not None:
            check_draws(options.runs, options.n_pairs)
        self._check_errors(options)
        _check_family(options)
        return options

    def recorded(self, options: Options) -> dict[str, Any]:
        """The options that shaped the estimates, as plain values."""
        return {
            name: getattr(options, name)
            for name in (*self.options, "cov_type", "cutoff", "kernel", "cluster_resolution", "cluster", "missing")
        }

    def __reduce__(self) -> tuple[Any, tuple[str]]:
        return registry.lookup, (self.name,)
