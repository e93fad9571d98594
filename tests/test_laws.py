"""The laws that every estimate obeys, on generated data. The benchmarks have real files."""

import laws
import numpy as np
import pytest
import xarray as xr
from generated import monthly_anomalies
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from law_cases import AWKWARD_KINDS, KINDS, SHAPES, Case, cases

SCREENING = pytest.mark.parametrize(
    "options", [laws.UNSCREENED, {}], ids=["unscreened", "screened"]
)
# A case is small already, and each step of shrinking it would take many fits.
EXAMPLES = settings(phases=[Phase.generate])
SMALL = [(30, 30), (60, 20), (40, 120), (250, 60)]


@SCREENING
@settings(EXAMPLES, max_examples=30)
@given(cases())
def test_it_agrees_with_its_data(options, case):
    # Fisher's standard error is for bell-shaped data. Two skewed features with one extreme in
    # common pass it by chance, and a short record of many features has such pairs.
    assume(case.kind not in ("skewed", "Student") or case.shape[0] >= 2 * case.shape[1])
    data = case.draw()
    result = laws.fit(data, **options)
    kept = data[~result.is_outlier] if result.diagnostics.n_set_aside else data
    assert laws.worst_correlation(result, kept) < 6
    assert laws.worst_group(result, kept) < 3
    assert laws.mean_distance(result, kept) < 1.3


def blend(first, second):
    return lambda t: first * np.cos(t * np.pi / 2) + second.values * np.sin(t * np.pi / 2)


@SCREENING
@settings(EXAMPLES, max_examples=10)
@given(
    cases(SMALL), st.sampled_from(["sectors", "pairs", "chain", "field"]), st.sampled_from(KINDS)
)
def test_it_has_no_cliffs_between_two_data_sets(options, case, structure, kind):
    other = Case(case.shape, structure, kind, case.has_places, case.seed + 1)
    assert laws.worst_cliff(blend(case.draw(), other.draw()), steps=3, **options) <= 0.05


def as_one_pair_tightens(data):
    def path(t):
        moved = data.copy()
        moved[:, 1] = t * data[:, 0] + (1 - t) * data[:, 1]
        return moved

    return path


def as_the_climatology_goes(data):
    anomalies = data.copy(data=monthly_anomalies(data.values))
    return lambda t: data + t * (anomalies - data)


def as_memory_grows(data):
    def path(t):
        rows = data.values.copy()
        for k in range(1, len(rows)):
            rows[k] = 0.95 * t * rows[k - 1] + np.sqrt(1 - (0.95 * t) ** 2) * rows[k]
        return data.copy(data=rows)

    return path


@pytest.mark.parametrize("path", [as_one_pair_tightens, as_the_climatology_goes, as_memory_grows])
@pytest.mark.parametrize(
    ("case", "residual"),
    [
        (Case((48, 100), "sectors", "Gaussian", False, 0), None),
        (Case((120, 30), "pairs", "Gaussian", False, 0), None),
        (Case((48, 100), "field", "Gaussian", True, 0), None),
        (Case((48, 100), "field", "Gaussian", False, 0), "shrunk"),
    ],
)
def test_nor_where_one_property_changes(path, case, residual):
    cliff = laws.worst_cliff(path(case.draw()), steps=3, residual=residual, **laws.UNSCREENED)
    assert cliff <= 0.05


@pytest.mark.xfail(strict=True, reason="Without places, the order of neighbours follows the data")
def test_nor_in_a_short_smooth_record_without_places():
    path = as_memory_grows(Case((48, 100), "field", "Gaussian", False, 0).draw())
    assert laws.worst_cliff(path, steps=5, **laws.UNSCREENED) <= 0.05


@SCREENING
@settings(EXAMPLES, max_examples=25)
@given(cases(SHAPES[2:]), st.sampled_from(["sample", "feature", "NaN"]))
def test_one_more_value_moves_it_little(options, case, more):
    after = case.draw()
    before = {"sample": after[:-1], "feature": after[:, :-1], "NaN": after.copy()}[more]
    if more == "NaN":
        before[3, 1] = np.nan
    assert laws.worst_move(before, after, **options) < 2


@SCREENING
@settings(EXAMPLES, max_examples=30)
@given(cases(SHAPES[2:]))
def test_it_is_calibrated(options, case):
    # The variances are the sample's, and those of under about 40 independent samples are too often
    # too low for any correlations to make up for it.
    n = case.shape[0]
    assume(n >= 100 or case.kind not in ("persistent", "anomalies"))
    data = case.draw(held_out=300)
    result = laws.fit(data[:n], **options)
    assert 0.7 < laws.mean_distance(result, data[n + 5 :]) < 2
    assert 0.8 < laws.coverage(result, data[n + 5 :]) < 0.97


@SCREENING
@settings(EXAMPLES, max_examples=12)
@given(cases(SMALL))
def test_units_order_and_chunks_change_nothing(options, case):
    assert laws.worst_change(case.draw(), **options) < 1e-5


@SCREENING
@settings(EXAMPLES, max_examples=10)
@given(cases(SMALL))
def test_nor_does_a_sample_of_weight_zero(options, case):
    data = case.draw()
    more = xr.concat([data, 50 * data[:2].assign_coords(time=[-2, -1])], "time")
    weighted = laws.fit(more, sample_weight=1.0 * (more.time >= 0), **options)
    features = laws.compared_features(data)
    blocks = (laws.block(result, features) for result in (weighted, laws.fit(data, **options)))
    assert laws.step_size(*blocks) < 1e-6


@SCREENING
@settings(EXAMPLES, max_examples=15)
@given(cases(kinds=["skewed", "Student"]))
def test_it_says_what_it_dropped(options, case):
    data = case.draw()
    result = laws.fit(data, **options)
    lowest = (result.variance / data.var("time", ddof=1)).min()
    assert lowest >= 0.75 or "of its variance" in " ".join(result.diagnostics.warnings)


@pytest.mark.parametrize("residual", [None, "local"])
@pytest.mark.parametrize("kind", AWKWARD_KINDS)
@settings(EXAMPLES, max_examples=4)
@given(st.data())
def test_awkward_data_keeps_its_variances_and_is_calibrated(kind, residual, source):
    case = source.draw(cases([(240, 6), (480, 12)], [kind]))
    n, data = case.shape[0], case.draw(held_out=480)
    result = laws.fit(data[:n], residual=residual)
    assert laws.mean_distance(result, data[:n]) < 1.3
    assert 0.7 < laws.mean_distance(result, data[n:]) < 2
    assert (result.variance > 0.75 * data[:n].var("time")).all() or result.diagnostics.warnings
    assert (result.variance / data[:n].var("time")).median() > 0.85
