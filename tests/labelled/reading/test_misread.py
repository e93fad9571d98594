"""A CSV file that was read wrongly gets a message, and its remedy gives the right table."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from covrobust import CovrobustWarning, estimate_covariance, forecast_covariance, robust_climatology
from covrobust.labelled.reading.inputs import read_input

TABLE = pd.DataFrame(
    np.random.default_rng(0).normal([0, 1200, 0], size=(40, 3)).round(3),
    pd.bdate_range("2020-01-06", periods=40, name="date"),
    ["KO", "PG", "XOM"],
)
CSV = TABLE.to_csv()
HEADER, BODY = CSV.split("\n", 1)
SUMS = ",".join(f"{total:.3f}" for total in TABLE.sum())
# A file, what the message must say, and the options that it stands for.
FILES = {
    "semicolons": (TABLE.to_csv(sep=";"), 'sep=";")', {"sep": ";"}),
    "tabs": (TABLE.to_csv(sep="\t"), r'sep="\t")', {"sep": "\t"}),
    "bars": (TABLE.to_csv(sep="|"), 'sep="|")', {"sep": "|"}),
    "spaces": (CSV.replace(",", "  "), r'sep=r"\s+")', {"sep": r"\s+"}),
    "decimal commas": (
        TABLE.to_csv(sep=";", decimal=","),
        'sep=";", decimal=",")',
        {"sep": ";", "decimal": ","},
    ),
    "title": (f"Prices,,,\n,,,\n{CSV}", "skiprows=2", {"skiprows": 2}),
    "bare title": (f"Daily prices\n\n{CSV}", "skiprows=2", {"skiprows": 2}),
    "units": (f"{HEADER}\n,USD,USD,%\n{BODY}", "skiprows=[1]", {"skiprows": [1]}),
    "notes": (f"{CSV}Source:,our desk,,\n", "skipfooter=", {"skipfooter": 1, "engine": "python"}),
}


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    ("name", "index_col"),
    # With an index column, pandas itself refuses rows that are longer than the header.
    [(name, None) for name in FILES]
    + [(name, 0) for name in FILES if name not in ("decimal commas", "bare title")],
)
def test_the_message_names_the_option_that_reads_the_file(name, index_col):
    text, remedy, options = FILES[name]
    with pytest.raises((TypeError, ValueError, CovrobustWarning)) as raised:
        estimate_covariance(read(text, index_col=index_col))
    assert remedy in str(raised.value)
    mended, _, _ = read_input(read(text, index_col=0, **options), None, ())
    np.testing.assert_allclose(mended, TABLE)


def test_the_separator_is_named_for_other_tables_and_calls():
    with pytest.raises(TypeError, match='sep=";"'):
        forecast_covariance(pl.read_csv(TABLE.to_csv(sep=";").encode()))
    with pytest.raises(TypeError, match='sep=","'):
        robust_climatology(read(CSV, sep=";"))


@pytest.mark.parametrize(
    ("cell", "remedy"),
    [
        ("(1.5)", "plain number"),
        ("#DIV/0!", "na_values=['#DIV/0!']"),
        ('"1,201.5"', 'thousands=","'),
    ],
)
def test_a_bad_cell_is_named_and_not_the_first_of_its_column(cell, remedy):
    with pytest.raises(TypeError, match=r"Column 'PG'.* in the row 2020-03-02") as raised:
        estimate_covariance(read(f"{CSV}2020-03-02,1,{cell},1\n", index_col=0))
    assert remedy in str(raised.value)


@pytest.mark.parametrize(
    ("table", "row"),
    [
        (read(f"{CSV}Total,{SUMS}\n", index_col=0), "Total"),
        (read(f"{CSV}Mittel,0,1200,0\n", index_col=0), "Mittel"),
        (read(f"{CSV},{SUMS}\n", index_col=0, parse_dates=True), "NaT"),
        (read(f"{CSV},{SUMS}\n", usecols=[1, 2, 3]), "40"),
        (read("site,a,b\nx,1,2\nSubtotal,1,2\ny,3,1\n", index_col=0), "Subtotal"),
        (read(f"Tenors,,,\ndate,1,2,5\n{BODY}", index_col=0), "date"),
        (pl.read_csv(f"{CSV}Total,{SUMS}\n".encode()), "Total"),
    ],
)
def test_a_total_or_a_heading_among_the_samples_is_pointed_out(table, row):
    with pytest.warns(CovrobustWarning, match=f"The row {row} looks like a total") as caught:
        read_input(table, None, ())
    assert [warning.filename for warning in caught] == [__file__]


def test_row_numbers_among_the_features_are_pointed_out():
    with pytest.warns(CovrobustWarning, match="'Unnamed: 0' looks like the rows' labels"):
        read_input(read(TABLE.reset_index(drop=True).to_csv()), None, ())


@pytest.mark.parametrize(
    "table",
    [
        read(f"{CSV},,,\nSource: our desk,,,\n", index_col=0),
        read(f"{CSV}2020-03-02,{SUMS}\n", index_col=0),
        (TABLE - TABLE.mean()).reset_index(drop=True),
        TABLE.set_axis([f"site {chr(65 + k)}" for k in range(40)]),
        TABLE.set_axis(TABLE.index.strftime("%b %d, %Y"))["KO"].rename("close, in USD"),
        TABLE.reset_index(drop=True).rename(columns={"KO": "time"}),
        pd.DataFrame(np.zeros((40, 3))),
        pd.DataFrame(np.outer([1, -1] * 10 + [1, 1], [1, -1])),
    ],
)
def test_sound_tables_pass_in_silence(table, recwarn):
    read_input(table, None, ())
    assert not [warning for warning in recwarn if warning.category is CovrobustWarning]
