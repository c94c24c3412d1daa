"""What summaries, tables and the record say about a fit by maximum likelihood."""

from __future__ import annotations

from typing import Any

from ..._core.description import Description, Line, TextTable
from ..._formatting import number, p_value
from .details import MLDetails
from .impacts import KINDS
from .models import MODELS

# The models that are themselves one of the other columns of a comparison.
_PEER_COLUMNS = {"error": "ml", "ols": "ols"}
_IMPACT_DIGITS = 4
_STANDARD_ERROR_DIGITS = 3


class MLDescription(Description[MLDetails]):
    def heading(self) -> str:
        return f"{MODELS[self.fit.details.model].title}, maximum likelihood"

    def label(self) -> str:
        return f"ML {self.fit.details.model.replace('_', ' ')}"

    def lines(self) -> list[Line]:
        details = self.fit.details
        log_likelihood = f"{details.llf:,.2f}"
        if self.fit.estimate.spatial:
            log_likelihood += f" (log-determinant by {details.log_determinant})"
        lines = [
            ("Weights", details.weights.label),
            ("Log-likelihood", log_likelihood),
            ("BIC", f"{details.bic:,.2f}"),
        ]
        if details.lr_df:
            test = f"{details.lr_stat:,.2f} (p {p_value(details.lr_pvalue)})"
            lines.append(("LR test against OLS", test))
        if self._shows_impacts():
            meaning = (
                "of one more unit in a row: direct on that row, indirect on all others. The "
                "coefficients are not."
            )
            lines.append(("Impacts are effects", meaning))
        return lines

    def tables(self) -> list[TextTable]:
        if not self._shows_impacts():
            return []
        header = ["Impacts"]
        for kind in KINDS:
            header += [kind, "(se)"]

        rows = []
        for term, impacts in self.fit.details.impacts.iterrows():
            row = [str(term)]
            for kind in KINDS:
                estimate = number(impacts[kind], _IMPACT_DIGITS)
                standard_error = number(impacts[f"{kind}_se"], _STANDARD_ERROR_DIGITS)
                row += [estimate, f"({standard_error})"]
            rows.append(row)
        return [TextTable(header, rows)]

    def _shows_impacts(self) -> bool:
        """If nothing spills over, the impacts would only repeat the coefficients."""
        details = self.fit.details
        return details.spillover is not None and not details.impacts.empty

    def statistics(self) -> dict[str, float]:
        return {"llf": self.fit.details.llf, "bic": self.fit.details.bic}

    def compared_as(self) -> str:
        return _PEER_COLUMNS.get(self.fit.details.model, "sgpl")

    def recorded_options(self) -> dict[str, Any]:
        options = self.fit.options
        record = super().recorded_options()
        if options.w is not None:
            _, setting = options.w.rule
            record["w"] = setting
        if options.w is not None or options.radius is not None:
            record["k"] = None
        return record
