"""What summaries, tables and the record say about fits by pairs, blocks and kdtree."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._core.description import SWEPT_FIRST_NOTE, Description, Line
from ..._core.fit import Fit
from ..._errors import distance
from ..._messages import message
from ..._options import Options
from . import all_rows_note
from .details import BlocksDetails, KDTreeDetails, PairsDetails, WithCells

# More runs are advised once their noise is over this share of the variance of any estimate. The
# advice is to multiply the runs by the second number.
_MAX_NOISE_SHARE = 0.25
_MORE_RUNS_FACTOR = 4

_NOT_LAMBDA: Line = ("Pair correlation is", "that of two nearby errors, and not lambda")


class PairsDescription(Description[PairsDetails]):
    def heading(self) -> str:
        return "Sampled Grid Pairwise Likelihood (SG-PL)"

    def label(self) -> str:
        return self.fit.details.heading

    def facts(self) -> dict[str, Any]:
        nearby = self.fit.details.nearby
        return {
            **self.fit.details.facts(),
            "nearby_corr": nearby.correlation,
            "nearby_corr_se": nearby.standard_error,
            "nearby_distance_m": nearby.distance_m,
        }

    def lines(self) -> list[Line]:
        details = self.fit.details
        options = self.fit.options

        candidates = f"{details.n_candidates:,}"
        if details.share < 1:
            candidates = f"about {candidates}"
        lines = _cell_lines(details, options, candidates)

        pairs = message(
            "{pairs:,.0f} ({wanted}; {option:k_ring} {k_ring})",
            pairs=details.pairs_per_run,
            wanted="as many as fit" if options.n_pairs is None else f"up to {options.n_pairs:,}",
            k_ring=options.k_ring,
        )
        lines.append(("Pairs in a run", pairs))
        lines.append(("Runs", f"{options.runs:,} (seed {options.seed})"))
        if options.runs > 1:
            noise = f"up to {self._largest_noise():.0%} of a std err, and included in it"
            lines.append(("Noise of runs (MC err)", noise))

        share_sampled = details.rows_sampled / self.fit.rows.nobs
        lines.append(("Rows ever sampled", f"{details.rows_sampled:,} ({share_sampled:.1%})"))

        nearby = details.nearby
        between_cells = (
            f"residual correlation {nearby.correlation:.3f} (std err {nearby.standard_error:.3f}), "
            f"{distance(nearby.distance_m)} apart; std err allows for it"
        )
        lines.append(("Nearby selected cells", between_cells))
        lines.append(_NOT_LAMBDA)
        return lines

    def notes(self) -> list[str]:
        return _fixed_effects_notes(self.fit) + all_rows_note.notes(self.fit) + self._runs_notes()

    def _runs_notes(self) -> list[str]:
        runs = self.fit.options.runs
        if runs == 1:
            return [
                "One run shows no Monte Carlo error, and uses little of the data. More runs would "
                "help."
            ]
        noise_share = self._largest_noise() ** 2
        if not noise_share > _MAX_NOISE_SHARE:
            return []
        # The variance of the noise is inversely proportional to the number of runs.
        variance_removed = (1 - 1 / _MORE_RUNS_FACTOR) * noise_share
        note = message(
            "More runs would help: {option:runs={runs}} would cut standard errors by up to "
            '{cut:.0%}. {option:method="blocks"} uses every row.',
            runs=_MORE_RUNS_FACTOR * runs,
            cut=1 - np.sqrt(1 - variance_removed),
        )
        return [note]

    def _largest_noise(self) -> float:
        """The largest Monte Carlo error, as a share of its estimate's standard error."""
        table = self.fit.table()
        shares = table.mc_error / table.std_error
        return min(float(shares.max()), 1.0)


class BlocksDescription(Description[BlocksDetails]):
    def heading(self) -> str:
        return "Block composite likelihood"

    def label(self) -> str:
        return self.fit.details.heading

    def lines(self) -> list[Line]:
        details = self.fit.details
        candidates = f"{details.n_shared_cells:,}"
        return [*_cell_lines(details, self.fit.options, candidates), _NOT_LAMBDA]

    def notes(self) -> list[str]:
        return _fixed_effects_notes(self.fit)

    def stored_layers(self) -> tuple[str, ...]:
        if self.fit.rows.local is None:  # on Dask the cells are too many for memory
            return ()
        return super().stored_layers()


class KDTreeDescription(Description[KDTreeDetails]):
    def heading(self) -> str:
        return "Nearest-neighbour pairwise likelihood"

    def label(self) -> str:
        return self.fit.details.heading

    def lines(self) -> list[Line]:
        pairs = f"{len(self.fit.details.draws.a):,}"
        if self.fit.options.radius is not None:
            pairs += f" within {self.fit.options.radius:,g} m"
        return [("Pairs", pairs), _NOT_LAMBDA]


def _cell_lines(details: WithCells, options: Options, candidates: str) -> list[Line]:
    resolution = f"H3 {details.resolution}"
    if options.resolution == "auto":
        resolution += " (auto)"
    return [
        ("Resolution", f"{resolution}, cells {distance(details.cell_size_m)} across"),
        ("Candidate cells", f"{candidates} with {options.min_points} or more rows"),
    ]


def _fixed_effects_notes(fit: Fit[Any]) -> list[str]:
    if fit.rows.about.model.effects is None:
        return []
    if fit.options.time:
        return [SWEPT_FIRST_NOTE]
    advice = message(" If the rows are a panel, name its periods with {option:time=}.")
    return [SWEPT_FIRST_NOTE + advice]
