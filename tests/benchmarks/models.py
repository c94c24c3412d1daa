"""Whether ml's models, impacts and notes can be trusted, on simulated data.

Prints the tables of docs/models.md.

python tests/benchmarks/models.py [choice] [honesty] [logdet] [--replicates N]
"""

import argparse
import sys
import warnings

import numpy as np
from reference import scenarios
from scipy import stats
from timing import markdown

import geosgpl

FORMULA, ROWS = "y ~ x + z", 5000
MODELS = ["ols", "slx", "error", "lag", "durbin_error", "durbin", "sac"]
KINDS = ["direct", "indirect", "total"]
Z = stats.norm.ppf(0.975)


def percent(hits):
    return f"{np.mean(hits):.1%}" if len(hits) else ""


def choice(replicates):
    """Each replicate has new points, regressors and errors.

    Intervals are those of the true model.
    """
    rows = []
    for number, model in enumerate(MODELS):
        hits = {name: [] for name in ["auto", "rho", "lam", *KINDS]}
        for replicate in range(replicates):
            gdf, w = scenarios.autoregressive(model, ROWS, seed=100_000 * number + replicate)
            if replicate < replicates // 4:  # it fits all seven models
                hits["auto"].append(gdf.sgpl.fit(FORMULA, model="auto").model == model)
            result = gdf.sgpl.fit(FORMULA, model=model)
            for name in ("rho", "lam"):
                if hasattr(result, name):
                    hits[name].append(
                        abs(getattr(result, name) - 0.5) < Z * getattr(result, f"{name}_se")
                    )
            found = result.impacts().loc["x"]
            for kind, truth in zip(KINDS, scenarios.true_impacts(model, w)):
                if found[f"{kind}_se"]:  # without spillover, the indirect impact is exactly zero
                    hits[kind].append(abs(found[kind] - truth) < Z * found[f"{kind}_se"])
        rows.append([model, *map(percent, hits.values())])
        print(rows[-1], file=sys.stderr)
    print(markdown(["true model", '`"auto"` picks it', "rho", "lambda", *KINDS], rows))


def honesty(replicates):
    rows = []
    for name in ["the model is true", *scenarios.HARD]:
        hits = []
        for replicate in range(replicates // 2):
            true = name not in scenarios.HARD
            gdf = (
                geosgpl.simulate(10_000, lam=0.7, k=5, seed=replicate)
                if true
                else scenarios.hard(name, replicate)
            )
            result = gdf.sgpl.fit("y ~ x", method="ml")
            noted = any("cov_type='cluster'" in note for note in result.to_dict()["warnings"])
            heeded = gdf.sgpl.fit("y ~ x", method="ml", cov_type="cluster") if noted else result
            ends = (fit.conf_int().loc["x"] for fit in (result, heeded))
            hits.append([noted, *(low < scenarios.SLOPE < high for low, high in ends)])
        rows.append([name, *map(percent, np.transpose(hits))])
    print(
        markdown(
            ["data", "the note appears", "default covers the slope", "after doing as it says"], rows
        )
    )


def logdet(replicates):
    """Ten seeds of the probes on each data set, against the exact estimate."""
    rows = []
    for n, values in ((100_000, (-0.9, 0.3, 0.8, 0.9, 0.95, 0.98)), (1_000_000, (0.98,))):
        for value in values:
            row = [f"{n:,}", value]
            for model, name in (("error", "lam"), ("lag", "rho")):
                gdf = scenarios.autoregressive(model, n, rho=value, lam=value, pattern="clustered")[
                    0
                ]
                fits = (
                    gdf.sgpl.fit(FORMULA, model=model, seed=seed, progress=False)
                    for seed in range(10)
                )
                found = np.array([[getattr(fit, name), getattr(fit, f"{name}_se")] for fit in fits])
                exact = gdf.sgpl.fit(FORMULA, model=model, logdet="exact", progress=False)
                moved, error = (found / getattr(exact, f"{name}_se")).T
                moved -= getattr(exact, name) / getattr(exact, f"{name}_se")
                row += [f"{np.sqrt(np.mean(moved**2)):.3f}", f"{error.mean():.3f}"]
            rows.append(row)
            print(row, file=sys.stderr)
    header = [
        "rows",
        "true value",
        "lambda moves",
        "its reported error",
        "rho moves",
        "its reported error",
    ]
    print(markdown(header, rows))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (choice, honesty, logdet)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replicates", type=int, default=400)
    args = parser.parse_args()
    warnings.simplefilter("ignore", geosgpl.SGPLWarning)
    for name in args.parts:
        parts[name](args.replicates)
        sys.stdout.flush()
