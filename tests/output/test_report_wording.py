"""Reports keep the parts of their messages for an interface, and users get plain strings."""

import numpy as np
import pandas as pd
from helpers import fit

from geosgpl._messages import Option, worded
from geosgpl._output.reports import summary


def marked(text):
    """The text with each option in angle brackets."""
    return worded(text, lambda part: f"<{part.python}>" if isinstance(part, Option) else "")


def words_of(report):
    return " ".join(report.reworded(marked).text().split())


def test_a_summarys_notes_keep_their_options(town):
    result = fit(town.assign(share=town["count"] / 5), "share ~ x", "ols", family="binomial")
    assert "pass those as <weights=>." in words_of(summary.report(result._fit))


def test_a_summarys_facts_keep_their_options(town):
    panel = pd.concat([town[:100].assign(y=town.y[:100] + year) for year in range(8)])
    result = fit(panel.reset_index(drop=True), method="ols")
    assert "name the periods with <time=>" in words_of(summary.report(result._fit))


def test_dropped_rows_are_a_fact_and_not_also_a_warning(town):
    town.loc[:2, "x"] = np.nan
    text = fit(town, method="ols").summary()
    assert "Rows dropped" in text
    assert "Warning: Dropped" not in text


def test_a_diagnosis_keeps_its_options_but_gives_plain_strings(town):
    town["y"] += 3 * town["z"] * np.random.default_rng(0).normal(size=len(town))
    diagnosis = town[:300].sgpl.diagnose("y ~ x + z")
    text = words_of(diagnosis._report())
    assert f"fit with <model={diagnosis.suggested!r}>" in text
    assert "fit with <cov_type='cluster'>" in text
    record = diagnosis.to_dict()
    texts = [record["reason"], *record["warnings"], *record["notes"]]
    assert {type(text) for text in texts} == {str}


def test_the_notes_of_a_comparison_are_plain_strings(town):
    notes = fit(town[:300], method="blocks").compare(ml_limit=0).notes
    assert {type(note) for note in notes} == {str}
