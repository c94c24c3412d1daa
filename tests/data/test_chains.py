"""Chains of levels, of singletons and of restrictions, against slow and literal versions."""

from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from geosgpl import SGPLError
from geosgpl._data import absorbing
from geosgpl._data.singletons import singletons
from geosgpl._inference import hypotheses


def chained_effects(kind, n):
    rng = np.random.default_rng(0)
    link = np.arange(n) // 2
    a = link // 2
    b = (link + 1) // 2
    if kind == "band":
        b = a + np.arange(n) % 3  # random offsets would break it into short pieces
    elif kind == "two chains":
        b = b + (a > n // 8)
    elif kind == "crowd":
        b[: n // 8] = rng.integers(n // 32 + 1, size=n // 8)
    effects = [a, b, rng.integers(5, size=n)] if kind == "years" else [a, b]
    effects = [np.unique(effect, return_inverse=True)[1] for effect in effects]
    sizes = [effect.max() + 1 for effect in effects]
    return np.column_stack(effects) + np.cumsum([0, *sizes[:-1]]), sizes


KINDS = ["chain", "band", "two chains", "crowd", "years"]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_elimination_gives_the_residuals_of_the_dummies(kind, weighted, monkeypatch):
    monkeypatch.setattr(absorbing, "_STEPS_BETWEEN_CHECKS", 1)  # so that a short chain will do
    n = 400
    codes, sizes = chained_effects(kind, n)
    rng = np.random.default_rng(1)
    z = rng.normal(size=(n, 2))
    weights = rng.lognormal(sigma=2, size=n) if weighted else None
    dummies = np.eye(sum(sizes))[codes].sum(axis=1)
    root = np.sqrt(weights)[:, None] if weighted else 1
    coefficients = np.linalg.lstsq(root * dummies, root * z, rcond=None)[0]
    absorber = absorbing.Absorber(codes, sizes, weights)
    assert_allclose(absorber.sweep(z), z - dummies @ coefficients, atol=1e-8)
    assert "_elimination" in vars(absorber)


@pytest.mark.parametrize("kind", KINDS)
def test_a_chain_takes_far_fewer_steps_than_it_has_levels(kind, monkeypatch):
    step = mock.Mock()
    monkeypatch.setattr(absorbing, "tick", step)
    codes, sizes = chained_effects(kind, 20_000)
    z = np.random.default_rng(1).normal(size=(len(codes), 1))
    absorbing.Absorber(codes, sizes, None).sweep(z)
    assert step.call_count < sizes[0] / 10


@pytest.mark.slow
def test_a_chain_whose_effects_dwarf_the_data_still_converges(monkeypatch):
    monkeypatch.setattr(absorbing, "_MAX_STEPS", 500)  # so that a failure is quick
    n = 400_000
    codes, sizes = chained_effects("years", n)
    # This pattern makes the effects grow steadily along the chain.
    z = np.random.default_rng(1).normal(size=(n, 2)) + (np.arange(n) // 2 % 2)[:, None]

    # The chain has no loop, so its effects fit the mean of each link's two rows exactly.
    def less_link_means(values):
        by_link = values.reshape(n // 2, 2, -1)
        return (by_link - by_link.mean(axis=1, keepdims=True)).reshape(n, -1)

    years = less_link_means(np.eye(sizes[2])[codes[:, 2] - codes[:, 2].min()][:, 1:])
    within = less_link_means(z)
    expected = within - years @ np.linalg.lstsq(years, within, rcond=None)[0]
    assert_allclose(absorbing.Absorber(codes, sizes, None).sweep(z), expected, atol=1e-6)


def literal_singletons(effects, keep):
    left = keep.copy()
    while True:
        alone = [
            row
            for row in np.flatnonzero(left)
            if any(np.count_nonzero(codes[left] == codes[row]) == 1 for codes in effects)
        ]
        if not alone:
            return keep & ~left
        left[alone] = False


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("n_effects", [2, 3])
def test_singletons_are_those_that_repeated_dropping_finds(seed, n_effects):
    rng = np.random.default_rng(seed)
    link = np.arange(60)
    a = np.append(rng.integers(25, size=80), 24 + (link + 1) // 2)
    b = np.append(rng.integers(25, size=80), 25 + link // 2)
    effects = [a, b, rng.integers(20, size=140)][:n_effects]
    keep = rng.random(140) > 0.02
    assert_array_equal(singletons(effects, keep), literal_singletons(effects, keep))


@pytest.mark.parametrize("seed", range(10))
def test_independent_restrictions_are_those_that_raise_the_rank(seed):
    rng = np.random.default_rng(seed)
    R = rng.integers(-1, 2, size=(30, 8)) * (rng.random((30, 8)) < 0.3) @ rng.normal(size=(8, 12))
    ranks = [np.linalg.matrix_rank(R[: row + 1]) for row in range(len(R))]
    assert_array_equal(hypotheses._independent_rows(R), np.flatnonzero(np.diff(ranks, prepend=0)))


def test_a_repeated_term_counts_once():
    R, _ = hypotheses.restrictions("g, g, g = 0, 2 * a = 0", {"g": [0, 1, 2], "a": [1]}, 4)
    assert_array_equal(R, np.eye(4)[:3])


def test_a_term_that_is_set_to_two_values_is_refused():
    with pytest.raises(SGPLError, match="contradict"):
        hypotheses.restrictions("g = 1, g = 2", {"g": [0, 1, 2]}, 4)
