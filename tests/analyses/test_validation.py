import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import cells_of, sphere_knn, tiles, warnings_of
from numpy.testing import assert_allclose
from reference import scenarios

from geosgpl import SGPLError
from geosgpl._analyses import folds
from geosgpl._data.frame import prepare


@pytest.mark.parametrize("resolution", [None, 6])
def test_the_scores_are_those_of_statsmodels_on_the_same_folds(town, resolution):
    town.loc[::50, "x"] = np.nan
    options = {
        "method": "ols",
        "cov_type": "model",
        "folds": 4,
        "block_resolution": resolution,
        "alpha": 0.2,
    }
    table = town.sgpl.cross_validate("y ~ x + g", **options)
    if resolution is None:
        fold = folds.at_random(len(town), 4, seed=0)
    else:
        fold = folds.by_cell(town, prepare(town, "y ~ 1"), 4, resolution, seed=0)
    for i, row in table.iterrows():
        held = town[(fold == i) & town["x"].notna()]
        found = smf.ols("y ~ x + g", town[fold != i]).fit().get_prediction(held).summary_frame(0.2)
        error, y = held["y"].to_numpy() - found["mean"].to_numpy(), held["y"].to_numpy()
        covered = (found.obs_ci_lower.to_numpy() <= y) & (y <= found.obs_ci_upper.to_numpy())
        assert_allclose(
            row, [len(held), np.sqrt(np.mean(error**2)), np.abs(error).mean(), covered.mean()]
        )
    assert table.n.sum() == 1176
    assert table.n.max() < 1.25 * table.n.min()
    if resolution:
        assert town.assign(fold=fold).groupby(cells_of(town, 6)).fold.nunique().max() == 1


def test_it_ranks_what_it_should():
    gdf = scenarios.with_gaps("exponential", 0, n=1500)[0]

    def rmse(formula="y ~ x", **options):
        return gdf.sgpl.cross_validate(formula, folds=3, **options).rmse.mean()

    assert (
        rmse(method="kriging")
        < rmse(method="kriging", block_resolution=4)
        < rmse(method="ols")
        < rmse("y ~ 1")
    )
    assert rmse(method="blocks", spatial=True) == pytest.approx(rmse(method="kriging"), rel=0.03)


def test_every_method_works(town, method):
    table = town.sgpl.cross_validate("y ~ x + z + g", folds=2, method=method, missing="raise")
    assert table.n.tolist() == [600, 600]
    assert table.rmse.between(0.3, 0.4).all()


@pytest.mark.parametrize("kind", ["queen", "own", "radius"])
def test_every_kind_of_neighbours_works(town, kind):
    options = {"queen": {"w": "queen"}, "own": {"w": sphere_knn(town)}, "radius": {"radius": 1500}}[
        kind
    ]
    frame = tiles(town) if kind == "queen" else town
    table, messages = warnings_of(
        lambda: frame.sgpl.cross_validate("y ~ x + z + g", model="lag", **options)
    )
    assert table.rmse.between(0.28, 0.42).all()
    assert all("island" in message or "neighbour" in message for message in messages)


def test_a_level_in_one_fold_is_left_out_and_counted(town):
    town.loc[7, "g"] = "rare"
    table, messages = warnings_of(lambda: town.sgpl.cross_validate("y ~ g", method="blocks"))
    assert table.n.sum() == 1199
    assert messages == [
        "Some rows (1) were not scored, since no other fold has their level of 'g'."
    ]


def test_what_cannot_be_validated_is_refused(town):
    town["cell"] = cells_of(town, 6)
    for formula, options, message in (
        ("y ~ x", {"folds": 1}, "folds must"),
        ("y ~ x", {"block_resolution": 0}, "fewer cells with rows"),
        ("y ~ x", {"k": 3}, "does not belong"),
        ("y ~ cell", {"block_resolution": 6, "method": "ols"}, "lack its levels of 'cell'"),
        ("y ~ I(x - x.mean())", {}, "whole column"),
    ):
        with pytest.raises(SGPLError, match=message):
            town.sgpl.cross_validate(formula, **options)


def test_an_array_in_context_is_split_with_the_rows(town):
    found = town.sgpl.cross_validate("y ~ v", method="ols", context={"v": town["x"].to_numpy()})
    assert found.equals(town.sgpl.cross_validate("y ~ x", method="ols"))


def test_uneven_folds_get_a_warning(king):
    _, messages = warnings_of(
        lambda: king.sgpl.cross_validate("price ~ 1", method="ols", block_resolution=4)
    )
    assert any("weigh their scores by n" in message for message in messages)
