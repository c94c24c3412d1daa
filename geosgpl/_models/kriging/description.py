"""What summaries and tables say about a kriging fit."""

from __future__ import annotations

from ..._core.description import Description, Line
from . import gls
from .details import KrigingDetails


class KrigingDescription(Description[KrigingDetails]):
    def heading(self) -> str:
        return "Kriging from sampled conditionals"

    def label(self) -> str:
        return "Kriging"

    def lines(self) -> list[Line]:
        details = self.fit.details
        kernel = details.field.kernel
        n_places = len(details.field.places)
        kinds = [structure.kind for structure in kernel.structures]
        lines = [("Locations", f"{n_places:,}"), ("Covariance", " + ".join([*kinds, "nugget"]))]

        if details.n_conditionals:
            neighbours = min(gls.NEIGHBOURS, n_places - 1)
            seed = self.fit.options.seed
            sample = f"{details.n_conditionals:,}, each on {neighbours} neighbours (seed {seed})"
            lines.append(("Conditionals", sample))

        if kernel.structures:
            share = kernel.nugget / kernel.sill
            lines += [
                ("Range is", "the distance beyond which errors are all but unrelated"),
                ("Sill is", "the variance of one error"),
                ("Nugget is", f"the {share:.0%} of that which even rows at one place do not share"),
                ("Partial sill is", "the rest, which varies with location"),
            ]
        return lines

    def caveat(self) -> str | None:
        if self.fit.details.range_determined:
            return None
        return "the data do not determine the range"
