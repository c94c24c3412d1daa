"""What ``help()`` says about each option, beyond the one line that `_options` has for it.

The methods are listed here, and not read from the registry, so that importing the package does not
load them. A test keeps the two in step.
"""

from __future__ import annotations

from dataclasses import dataclass

_PAIRS = ("pairs",)
_ML = ("ml",)
_WITH_FAMILIES = ("pairs", "blocks", "ols")


@dataclass(frozen=True)
class OptionHelp:
    type: str  # as a NumPy docstring words it
    explanation: str
    methods: tuple[str, ...] = ()  # those that take the option, unless all of them do


ENTRIES = {
    "resolution": OptionHelp(
        'int or "auto"',
        "Cells are about 2.4 km across at resolution 7, 0.9 km at 8 and 0.35 km at 9. "
        '"auto" takes the finest at which 70% of the distinct locations share a cell.',
        ("pairs", "blocks"),
    ),
    "k_ring": OptionHelp(
        "int",
        "A run selects no cell within this many rings of another that it selected, which keeps its "
        "pairs apart. With 0, it may select adjacent cells.",
        _PAIRS,
    ),
    "min_points": OptionHelp(
        "int", "Pairs are drawn only from cells with at least this many rows.", _PAIRS
    ),
    "n_pairs": OptionHelp(
        "int or None",
        "A run has fewer if it uses up the candidate cells. None takes as many as fit.",
        _PAIRS,
    ),
    "runs": OptionHelp(
        "int",
        "More runs reduce the noise of sampling, which the standard errors include.",
        _PAIRS,
    ),
    "radius": OptionHelp(
        "float",
        "For kdtree, rows that are farther apart are not paired. For the spatial models, a row's "
        "neighbours are all the rows within this distance. Pass only one of k, radius and w.",
        ("kdtree", "ml"),
    ),
    "k": OptionHelp(
        "int",
        "They are the nearest rows on the sphere, with equal weights that sum to one. Pass only "
        "one of k, radius and w.",
        _ML,
    ),
    "w": OptionHelp(
        '"queen", "rook", path, or libpysal W or Graph',
        '"queen" links polygons that touch at all, and "rook" those that touch along a line. These '
        "weights, and those of a file, are scaled to sum to one. A W or Graph is used as it is.",
        _ML,
    ),
    "model": OptionHelp(
        '{"error", "lag", "durbin", "durbin_error", "slx", "sac", "ols", "auto"}',
        'Giving it implies method="ml". W holds the weights of the neighbours, e is independent, '
        "and u = lambda W u + e.\n"
        '- "error": y = X beta + u\n'
        '- "lag": y = rho W y + X beta + e\n'
        '- "durbin": y = rho W y + X beta + W X theta + e\n'
        '- "durbin_error": y = X beta + W X theta + u\n'
        '- "slx": y = X beta + W X theta + e\n'
        '- "sac": y = rho W y + X beta + u\n'
        '- "ols": y = X beta + e',
        _ML,
    ),
    "lagged": OptionHelp(
        "str or list of str",
        'Write "area + age" or ["area", "age"]. These terms make up W X in the models "slx", '
        '"durbin" and "durbin_error".',
        _ML,
    ),
    "logdet": OptionHelp(
        '{"auto", "exact"}',
        '"auto" may use a series for log det(I - rho W). "exact" never does, and can be slower.',
        _ML,
    ),
    "family": OptionHelp(
        '{"gaussian", "binomial", "probit", "poisson", "gamma"}',
        '"binomial" (the logit) and "probit" are for 0 and 1, booleans, two text levels, or '
        'shares. "poisson" is for counts and "gamma" for positive amounts, both with a log link.',
        _WITH_FAMILIES,
    ),
    "exposure": OptionHelp(
        "str",
        'Its logarithm enters with a coefficient of 1. It needs family="poisson" or "gamma".',
        _WITH_FAMILIES,
    ),
    "offset": OptionHelp("str", "It needs a family other than the Gaussian.", _WITH_FAMILIES),
    "weights": OptionHelp(
        "str",
        "A row's variance is taken to be inversely proportional to its weight. Use ols for survey "
        "weights. Of ml's models, only the error model takes weights. For the weights of "
        "neighbours, see w.",
        ("pairs", "blocks", "ml", "ols"),
    ),
    "time": OptionHelp(
        "str",
        "Give it for a panel, in which the same places come in several periods. It absorbs "
        "nothing: for fixed effects, end the formula in ``| place + year``.",
        ("pairs", "blocks", "ml", "ols"),
    ),
    "cov_type": OptionHelp(
        '{"cluster", "model", "conley"}',
        '"cluster" allows for any dependence within clusters, which are H3 cells unless cluster '
        'names a column. "conley" allows for dependence up to the cutoff. "model" takes the fitted '
        'model to be exact, and is not available for pairs. The default is "cluster", except that '
        'for ml it is "model" unless the data is a panel.',
    ),
    "cutoff": OptionHelp("float", 'Giving it implies cov_type="conley".'),
    "kernel": OptionHelp(
        '{"bartlett", "uniform"}',
        'With "bartlett", the weight of two rows falls with their distance, to zero at the cutoff. '
        'With "uniform", it is 1 up to the cutoff.',
    ),
    "cluster_resolution": OptionHelp(
        'int or "auto"',
        'It is from 0 to 15, and a lower one gives wider clusters. "auto" chooses it from the '
        'data. A number implies cov_type="cluster".',
    ),
    "cluster": OptionHelp(
        "str",
        'Giving it implies cov_type="cluster". It cannot be combined with cluster_resolution or '
        "cutoff.",
    ),
    "seed": OptionHelp(
        "int, numpy.random.Generator or None",
        "The same seed gives the same result. None takes a fresh seed, which a fit's to_dict() "
        "records.",
    ),
    "missing": OptionHelp(
        '{"drop", "raise"}',
        'A row is unusable if it has a missing value or no location, say. "drop" leaves them out '
        'with a warning, and "raise" refuses the data.',
    ),
    "context": OptionHelp(
        "dict",
        "A formula does not see your own variables and functions unless they are passed here, as "
        'in context={"limit": 3} for the term I(x > limit).',
    ),
    "progress": OptionHelp(
        "bool or callable",
        "By default a bar appears after two seconds, in a terminal or a notebook. A function gets "
        "the fraction done and the name of the stage, and can cancel the work by raising.",
    ),
}
