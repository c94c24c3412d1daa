import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from helpers import SAVE, assert_same, fit, plain, warnings_of
from numpy.testing import assert_allclose

from geosgpl import SGPLError, read

FORMS = {
    **{
        unit: lambda d, unit=unit: d.astype(f"datetime64[{unit}]")
        for unit in ("s", "ms", "us", "ns")
    },
    "zone": lambda d: d.dt.tz_localize("Asia/Tokyo"),
    "arrow days": lambda d: d.astype(pd.ArrowDtype(pa.date32())),
    "arrow times": lambda d: d.astype(pd.ArrowDtype(pa.timestamp("ms"))),
    "periods": lambda d: d.dt.to_period("D"),
    "objects": lambda d: d.dt.date,
    "categorical text": lambda d: d.dt.strftime("%d/%m/%Y").astype("category"),
    **{
        form: lambda d, form=form: d.dt.strftime(form)
        for form in (
            *(
                "%Y-%m-%d",
                "%Y/%m/%d",
                "%d.%m.%Y",
                "%m/%d/%Y",
                "%m/%d/%y",
                "%d-%b-%y",
                "%B %d, %Y",
                "%d %b %Y",
            ),
            *(
                "%Y%m%dT000000",
                "%Y-%m-%dT%H:%M:%S+09:00",
                "%m/%d/%Y %I:%M:%S %p",
                "%Y-%m-%d %H:%M:%S.000",
            ),
            *("%Y%m%d", "%d%b%Y", "%d%b%Y:%H:%M:%S", "%A, %B %d, %Y", "%Y-%m-%d %H:%M:%S PST"),
        )
    },
}


@pytest.fixture
def sales(town):
    town["day"] = np.random.default_rng(0).integers(0, 500, len(town))
    town["sold"] = pd.Timestamp("2022-11-01") + pd.to_timedelta(town.day, "D")
    town["y"] += town.day / 200
    return town


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_dates_compare_and_count_in_days(sales, form):
    frame = sales.assign(sold=FORMS[form](sales.sold))
    for dated, counted in (
        ("center(sold) + I(sold > '2023-06-01')", "center(day) + I(day > 212)"),
        ("scale(sold) + I('1 June 2023' >= sold)", "scale(day) + I(day <= 212)"),
        (
            "bs(sold, knots=['2023-06-01']) + I(sold.dt.year == 2023)",
            "bs(day, knots=[212]) + I(day.between(61, 425))",
        ),
        ("center(sold - '2020-01-01') + I(sold != '2023-06-01')", "center(day) + I(day != 212)"),
    ):
        result = fit(frame, f"y ~ {dated}", "blocks")
        assert_same(result, fit(sales, f"y ~ {counted}", "blocks"))
        assert_allclose(result.predict(sales[:40]), result.fittedvalues[:40])
        assert_allclose(fit(sales, f"y ~ {dated}", "blocks").predict(frame), result.fittedvalues)


@pytest.mark.parametrize("form", ["us", "objects", "%d.%m.%Y", "%Y-%m-%d"])
def test_a_bare_date_is_categories_in_the_order_of_time_with_a_warning(sales, form):
    sales["day"] = sales.day // 50 * 50
    days = pd.Timestamp("2022-11-01") + pd.to_timedelta(sales.day, "D")
    frame = sales.assign(sold=FORMS[form](days))
    result, said = warnings_of(lambda: fit(frame, "y ~ sold", "blocks"))
    assert any("dates" in message and "center(sold)" in message for message in said)
    assert_same(result, fit(sales, "y ~ C(day)", "blocks"))
    assert_allclose(result.predict(sales.assign(sold=days)), result.fittedvalues)
    result, said = warnings_of(lambda: fit(frame, "y ~ C(sold, Treatment('2022-12-21'))", "blocks"))
    assert_same(result, fit(sales, "y ~ C(day, Treatment(50))", "blocks"))
    assert not any("center" in message for message in said)


def test_too_many_dates_for_categories(king):
    with pytest.raises(SGPLError, match=r"limit.*center\(date\)"):
        fit(king.assign(date=king.date + pd.to_timedelta(king.index, "s")), "price ~ date")


def test_day_and_month_that_cannot_be_told_apart(sales, tmp_path):
    early = sales[sales.sold.dt.day <= 12]
    plain(early).to_csv(tmp_path / "a.csv", date_format="%d/%m/%Y", index=False)
    with pytest.raises(
        SGPLError, match="'sold' the day and the month cannot be told apart.*dayfirst"
    ):
        fit(read(tmp_path / "a.csv"), "y ~ center(sold)")
    assert_same(
        fit(read(tmp_path / "a.csv", dayfirst=True), "y ~ center(sold)"),
        fit(early, "y ~ center(day)"),
    )
    month_first = read(tmp_path / "a.csv", dayfirst=False)
    assert month_first.sold.dt.month.tolist() == early.sold.dt.day.tolist()
    with pytest.raises(SGPLError, match="'01/06/2023'.*2023-01-31"):
        fit(sales, "y ~ I(sold > '01/06/2023')")


def test_new_rows_are_read_as_the_fitted_ones_were(sales):
    frame = sales.assign(sold=sales.sold.dt.strftime("%d/%m/%Y"))
    result = fit(frame, "y ~ center(sold)")
    unclear = sales.sold.dt.day <= 12
    assert_allclose(result.predict(frame[unclear]), result.fittedvalues[unclear])
    result = fit(sales.astype({"sold": "datetime64[ns]"}), "y ~ I(sold.astype('int64'))")
    assert_allclose(result.predict(sales.astype({"sold": "datetime64[s]"})), result.fittedvalues)
    tokyo = sales.assign(sold=sales.sold.dt.tz_localize("Asia/Tokyo"))
    result = fit(tokyo, "y ~ center(sold)")
    assert_allclose(
        result.predict(tokyo.assign(sold=tokyo.sold.dt.tz_convert("UTC"))), result.fittedvalues
    )


def test_gaps_and_faults_among_dates(sales):
    frame = sales.assign(sold=sales.sold.dt.strftime("%m/%d/%Y"))
    frame.loc[:1, "sold"] = [None, " "]
    assert_same(fit(frame, "y ~ I(sold > '2023')"), fit(sales[2:], "y ~ I(day > 61)"))
    for odd in ("unknown", "31/01/2023", "02/30/2023"):
        frame.loc[5, "sold"] = odd
        with pytest.raises(SGPLError, match=f"{odd!r} is not a date"):
            fit(frame, "y ~ I(sold > '2023')")


def test_text_is_still_text_where_it_is_used_as_text(sales):
    frame = sales.assign(sold=sales.sold.dt.strftime("%Y-%m-%d"))
    assert_same(fit(frame, "y ~ C(sold.str[:4])"), fit(sales, "y ~ C(sold.dt.year)"))
    cut = {"cut": dt.datetime(2023, 6, 1)}
    assert_same(
        fit(frame, "y ~ I(sold > cut) + I(g > 'a')", context=cut),
        fit(sales, "y ~ I(day > 212) + I(g != 'a')"),
    )


def test_a_date_is_never_compared_with_what_is_not_read_as_one(sales):
    mostly_unsold = sales.sold.dt.strftime("%m/%d/%Y").mask(sales.index >= 300, "not sold")
    for column, shown in (
        (mostly_unsold, "'not sold'"),
        (sales.sold.dt.strftime("%b-%y"), "-2"),
        (sales.day, ""),
    ):
        with pytest.raises(SGPLError, match=f"'sold'.*{shown}.*not read as dates"):
            fit(sales.assign(sold=column), "y ~ I(sold >= '2023-06-01')")
    months = sales.assign(sold=sales.sold.dt.strftime("%Y-%m"))
    assert_same(fit(months, "y ~ I(sold >= '2023-06-01')"), fit(sales, "y ~ I(day >= 212)"))


def test_dates_written_as_numbers(sales, tmp_path):
    plain(sales).to_csv(tmp_path / "a.csv", date_format="%Y%m%d", index=False)
    assert "20230131" in " ".join(
        warnings_of(lambda: fit(read(tmp_path / "a.csv"), "y ~ center(sold)"))[1]
    )
    assert_same(
        fit(read(tmp_path / "a.csv", dayfirst=True), "y ~ center(sold)"),
        fit(sales, "y ~ center(day)"),
    )


@pytest.mark.parametrize("ending", ["gpkg", "geojson", "csv", "parquet"])
def test_evenings_on_both_sides_of_a_change_of_the_clocks(sales, tmp_path, ending):
    evenings = (sales.sold + pd.Timedelta(hours=18)).dt.tz_localize("America/Los_Angeles")
    SAVE[ending](sales.assign(sold=evenings), tmp_path / f"a.{ending}")
    result = fit(
        read(tmp_path / f"a.{ending}"), "y ~ center(sold) + I(sold >= '2023-06-01')", "blocks"
    )
    assert_same(result, fit(sales, "y ~ center(day) + I(day >= 212)", "blocks"), 1e-6)


@pytest.mark.parametrize(
    ("day", "rows"), [("9999-12-31", 40), ("1899-12-30", 40), ("1970-01-01", 2), ("3023-05-01", 1)]
)
def test_dates_that_stand_for_none_are_named(sales, day, rows):
    frame = sales.assign(sold=sales.sold.dt.strftime("%Y-%m-%d").mask(sales.index < rows, day))
    said = warnings_of(lambda: fit(frame, "y ~ center(sold)", "blocks"))[1]
    assert any("'sold'" in message and day in message for message in said)
