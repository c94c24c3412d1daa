"""Whether model-based standard errors are far too small, judged by clustered ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from .._data.locations import Plane
from .._errors import SGPLError
from .._matrices import inverse
from .._messages import message
from .._options import Options
from . import pipeline
from .covariance import MAX_DF, Covariance
from .degrees_of_freedom import LEAST_SUPPORT

# Standard errors that are too small by this factor make a 95% interval one of 90%.
MUCH_LARGER = 1.2
FALSE_ALARM_RATE = 0.05  # at most, over all the contrasts together
CAVEAT = "the standard errors are model-based, and clustered ones would be much larger"


def _level(sources: pipeline.Sources) -> np.ndarray:
    """The contrast for the mean response at the data's centre, which no coding changes."""
    root = sources.model_based().root
    constant = np.pad(sources.constant, (0, len(root) - len(sources.constant)))
    return inverse(root @ root.T) @ constant


def checked(sources: pipeline.Sources, rows: pipeline.FittedRows, options: Options) -> Covariance:
    """The model-based covariance, with a warning if clustered standard errors are far larger.

    If the model is right, df times the squared ratio of the two is about chi-squared on df.
    """
    model_based = pipeline.model_based(sources)
    slopes = [j for j, name in enumerate(sources.names) if name != "Intercept"]
    labels = [repr(sources.names[j]) for j in slopes]
    contrasts = sources.unscale[slopes]
    if sources.constant.any():
        labels.append("the overall level of the response")
        contrasts = np.vstack([contrasts, _level(sources)])
    of_contrasts = replace(sources, unscale=contrasts, names=[])
    try:
        clustered = pipeline.robust(of_contrasts, rows, options, evidence=pipeline.CERTAIN)
    except SGPLError:  # there are too few places to cluster
        return model_based

    ratios = clustered.standard_errors / pipeline.model_based(of_contrasts).standard_errors
    df = np.minimum(clustered.df, MAX_DF)
    supported = df >= LEAST_SUPPORT - 1
    significant = chdtrc(df, df * ratios**2) < FALSE_ALARM_RATE / len(labels)  # Bonferroni
    too_small = supported & significant & (ratios > MUCH_LARGER)
    if not too_small.any():
        return model_based
    # Name a slope if one is at fault, since slopes are what users report.
    worst = max(np.flatnonzero(too_small), key=lambda j: (j < len(slopes), ratios[j]))
    warning = message(
        "These standard errors trust the model. Clustered ones would be about {ratio:.1f} times as "
        "large for {label}, a sign of unequal variances or of dependence beyond the neighbours. "
        "{fix} {option:cov_type='cluster'} for errors that allow for both.",
        ratio=ratios[worst],
        label=labels[worst],
        fix="Give the data its CRS, and pass" if isinstance(rows.about.crs, Plane) else "Pass",
    )
    return replace(model_based, warnings=[warning], understated=True)
