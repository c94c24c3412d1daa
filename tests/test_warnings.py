"""No warning is lost, whatever threads and Python's filters do."""

import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import Overlap, fit, is_heard_after, warnings_of

from geosgpl import SGPLError, SGPLWarning, _threads
from geosgpl._core import events
from geosgpl._errors import collected, warn, warn_once_for_each_kind
from geosgpl._quiet import filters_protected, silenced


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(_threads, "count", lambda: 2)


@pytest.fixture
def deep_warning(monkeypatch, two_cores):
    """Every fit warns from the workers of a pool."""

    def warn_on_a_pool(rows):
        _threads.each(warn, ["From a worker.", "From a worker."])
        return []

    monkeypatch.setattr(events, "warnings", warn_on_a_pool)


def in_two_threads(work):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(work, [0, 1]))


def say(text, category=SGPLWarning):
    warnings.warn(text, category, stacklevel=1)


def test_overlapping_catch_warnings_swallow_later_warnings():
    """This is the fault that the other tests provoke."""
    assert not is_heard_after(lambda: in_two_threads(Overlap().take_part))


def test_warnings_survive_an_overlap_on_the_packages_pool(two_cores):
    assert is_heard_after(lambda: _threads.each(Overlap().take_part, [0, 1]))


@pytest.mark.parametrize("call", ["fit", "cross_validate"])
def test_warnings_survive_an_overlap_of_two_calls(town, call):
    overlap = Overlap()

    def work(number):
        def as_it_is(values):
            overlap.take_part(number)
            return values

        getattr(town.sgpl, call)("y ~ f(x)", method="ols", context={"f": as_it_is})

    assert is_heard_after(lambda: in_two_threads(work))


def test_a_silence_outlasts_the_repair_of_an_overlap(two_cores):
    def work():
        with filters_protected(), silenced(UserWarning):
            _threads.each(Overlap().take_part, [0, 1])
            with filters_protected():
                say("unheard")
            say("still unheard")
        say("heard")

    assert warnings_of(work)[1] == ["heard"]


def test_work_that_ran_alone_restores_nothing():
    with warnings.catch_warnings():
        with filters_protected():
            warnings.showwarning = print
        assert warnings.showwarning is print


def test_a_pools_warnings_reach_the_calling_thread_in_order(two_cores):
    issued = []
    with collected(issued):
        _threads.each(warn, ["a", "b", "c"])
    assert issued == ["a", "b", "c"]


def test_a_piece_that_fails_gives_its_warning(two_cores):
    def fail(text):
        warn(text)
        raise SGPLError("No.")

    issued = []
    with collected(issued), pytest.raises(SGPLError):
        _threads.each(fail, ["a", "b"])
    assert issued == ["a"]


def test_a_result_keeps_its_warnings_whatever_the_filters(town, method, deep_warning):
    town.loc[3, "x"] = None
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", SGPLWarning)
        warnings.showwarning = lambda *args: None
        kept = fit(town[:600], method=method).to_dict()["warnings"]
    assert kept.count("From a worker.") == 1
    assert any("dropped" in warning.lower() for warning in kept)


def test_a_fit_issues_each_warning_that_it_keeps(town, deep_warning):
    result, issued = warnings_of(lambda: fit(town, method="ols"))
    assert issued == result.to_dict()["warnings"]
    assert "From a worker." in issued


@pytest.mark.parametrize("call", ["fit", "cross_validate"])
def test_a_fit_that_fails_issues_its_warnings(town, monkeypatch, call):
    def fail(rows):
        warn("The reason.")
        raise SGPLError("No.")

    monkeypatch.setattr(events, "warnings", fail)
    with pytest.warns(SGPLWarning, match="The reason"), pytest.raises(SGPLError):
        getattr(town.sgpl, call)("y ~ x", method="ols")


def test_cross_validation_counts_the_folds_that_warn(town, deep_warning):
    _, issued = warnings_of(lambda: town.sgpl.cross_validate("y ~ x", method="ols", folds=2))
    assert "In 2 of 2 folds, first in fold 0: From a worker." in issued


@pytest.mark.parametrize(
    ("by_fold", "n_kinds"),
    [
        ([["Only 9 clusters, at -0.5."], ["Only 1,200 clusters, at 1e-05."]], 1),
        ([["Islands: '3'."], ["Islands: '4', '17' and 2 more."]], 1),
        ([["Values such as 'n/a' are odd."], ["Values such as 'none' are odd."]], 1),
        ([["These coefficients rest on few clusters: 'x1'."]] * 2, 1),
        ([[f"These coefficients rest on few clusters: 'x{i}'."] for i in (1, 2)], 2),
        ([[f"The standard errors of the fit are too {size}."] for size in ("low", "high")], 2),
        ([["Level '1' is rare.", "Level '2' is rare."], []], 2),
    ],
)
def test_only_warnings_of_one_kind_are_merged(by_fold, n_kinds):
    _, issued = warnings_of(lambda: warn_once_for_each_kind(by_fold, "fold"))
    assert len(issued) == n_kinds


def test_silence_covers_its_categories_and_ends_with_its_block():
    def work():
        with silenced(RuntimeWarning):
            say("another category")
            with silenced(UserWarning):
                say("a subclass")
            say("afterwards")

    assert warnings_of(work)[1] == ["another category", "afterwards"]


def test_silence_does_not_reach_another_thread():
    def work():
        with silenced(Warning):
            other = threading.Thread(target=say, args=["elsewhere"])
            other.start()
            other.join()

    assert warnings_of(work)[1] == ["elsewhere"]


def test_silence_comes_before_an_error_filter_and_leaves_it_in_place():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        before = list(warnings.filters)
        with silenced(RuntimeWarning):
            say("unheard", RuntimeWarning)
        assert warnings.filters == before


@pytest.mark.parametrize("copy", [list, lambda filters: pickle.loads(pickle.dumps(filters))])
def test_a_copy_of_the_filters_does_not_prolong_the_silence(copy):
    def work():
        with silenced(Warning):
            copied = copy(warnings.filters)
        warnings.filters = copied

    assert is_heard_after(work)
