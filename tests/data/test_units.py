import numpy as np
import pytest
from helpers import fit

import geosgpl
from geosgpl import SGPLError
from geosgpl._data.units import unit_advice


def loads(n_values, unit=" kg"):
    frame = geosgpl.simulate(700, seed=0)
    return frame.assign(load=[f"{1.5 + i % n_values}{unit}" for i in range(len(frame))])


@pytest.mark.parametrize("n_values", [60, 700])
@pytest.mark.parametrize("unit", [" kg", "kg", " m²", " m2", " °C", " km/h", " sq ft"])
def test_a_regressor_is_refused_by_its_unit(n_values, unit):
    with pytest.raises(SGPLError, match=f"'load'.*the unit '{unit.strip()}'. Remove the unit"):
        fit(loads(n_values, unit), "y ~ load", "ols")


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("load ~ x", {}),
        ("load ~ x", {"family": "poisson"}),
        ("y ~ np.log(load)", {}),
        ("y ~ center(load)", {}),
        ("y ~ I(load > 3)", {}),
        ("y ~ x", {"weights": "load"}),
    ],
)
def test_few_values_are_refused_where_only_numbers_will_do(formula, options):
    with pytest.raises(SGPLError, match=r"'load'.*the unit 'kg'"):
        fit(loads(4), formula, "ols", **options)


def test_few_values_are_fitted_as_a_category_with_a_warning():
    with pytest.warns(geosgpl.SGPLWarning, match=r"4 categories.*the unit 'kg'.*C\(load\)"):
        fit(loads(4), "y ~ load", "ols")


def test_a_declared_category_is_left_alone():
    result = fit(loads(60), "y ~ C(load)", "ols")
    assert "unit" not in result.summary()


def test_new_rows_are_refused_by_their_unit():
    frame = loads(4)
    result = fit(frame.assign(load=np.arange(len(frame))), "y ~ load", "ols")
    with pytest.raises(SGPLError, match="the unit 'kg'"):
        result.predict(frame)


def test_units_that_differ_are_all_named():
    assert "units 'kg', 'g'. Put" in unit_advice("load", ["1 kg", "2 kg", "500 g"])


@pytest.mark.parametrize(
    "values",
    [
        ["4th", "5th", "6th"],
        ["1980s", "1990s", "2000s"],
        ["1A", "2A", "1B", "2B"],
        ["2020Q2", "2021Q2", "2021Q3"],
        ["1 Main St", "2 Main St", "3 Main St"],
        ["1 low", "2 middle", "3 high"],
        ["0-5 km", "5-10 km", "10-20 km"],
    ],
)
def test_names_that_start_with_a_number_have_no_unit(values):
    assert unit_advice("name", values) is None
