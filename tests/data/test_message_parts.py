"""A message keeps its code and its mentions of options, however it reaches the user."""

import pickle

import pytest
from helpers import fit, plain

from geosgpl import SGPLError, SGPLWarning
from geosgpl._messages import Code, Option, code_of, parts_of


def codes_of_warnings(work):
    with pytest.warns(SGPLWarning) as caught:
        work()
    return [code_of(warning.message) for warning in caught]


def test_the_warning_of_dropped_rows_has_its_code(town):
    town.loc[3, "x"] = None
    assert Code.DROPPED_ROWS in codes_of_warnings(lambda: fit(town, method="ols"))


def test_a_warning_from_one_period_keeps_its_code(town):
    repeated = town.iloc[[i // 12 for i in range(len(town))]].reset_index(drop=True)
    repeated = repeated.assign(x=town.x, y=town.y, year=town.index % 2)
    codes = codes_of_warnings(lambda: fit(repeated, method="ml", time="year"))
    assert Code.LOOKS_LIKE_A_PANEL in codes


def test_an_exception_from_one_period_keeps_its_options(town):
    with pytest.raises(SGPLError, match="In the period") as caught:
        fit(town.assign(year=town.index % 2), method="ml", time="year", w="queen")
    assert Option("w='queen'") in parts_of(caught.value)


def test_an_exception_from_a_dask_worker_keeps_its_options(town):
    dd = pytest.importorskip("dask.dataframe")
    pytest.importorskip("geosgpl.dask")
    frame = dd.from_pandas(plain(town), npartitions=2)
    with pytest.raises(SGPLError, match="must be 0 or 1") as caught:
        fit(frame, method="ols", family="binomial")
    from_another_process = pickle.loads(pickle.dumps(caught.value))
    assert Option("family='binomial'") in parts_of(from_another_process)
