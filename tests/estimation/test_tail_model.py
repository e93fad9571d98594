"""The tail model, against Bayes' rule written out, and on scores with a known share of errors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from covrobust.estimation.prepare.scaling import medians, tail_thresholds
from covrobust.estimation.tail_model import Population, fit_tail, histogram
from covrobust.estimation.tail_model.hypotheses import hypotheses


def excesses(sizes):
    return (sizes[np.abs(sizes) > 1]) ** 2 - 1


def test_the_chance_of_being_real_follows_bayes_rule(rng):
    counts = histogram(excesses(np.r_[rng.standard_t(5, 300), 14.0, 24.0]), 0, 1)
    tables, prior = hypotheses().tables, hypotheses().prior
    logs = np.log(prior)
    for b, count in list(enumerate(counts[0]))[1:]:
        expected = counts.sum() * tables.chance[b]
        logs = logs + (count * np.log(expected) - expected) / (1 + count / 30)
    posterior = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    found = tables.outlook(prior * np.exp(tables.log_likelihoods(counts)), counts)[0, 0]
    occupied = counts[0] >= 0.5
    np.testing.assert_allclose(found[occupied], (tables.real / tables.chance)[occupied] @ posterior)
    assert found[occupied].min() < 0.9


@given(st.integers(0, 999), st.sampled_from([2.0, 4.0, 100.0]), st.integers(5, 2000))
def test_trust_falls_from_one_to_nothing_and_moves_with_the_scores(seed, freedom, n):
    excess, probes = excesses(np.random.default_rng(seed).standard_t(freedom, n)), 2.0 ** np.r_[:80]
    first, second = (fit_tail(histogram(excess * k, 0, 1), 1, 0) for k in (1, 1 + 1e-7))
    trust = first.trust(probes)
    assert trust[0] == 1 and trust[-1] == 0 and (np.diff(trust) <= 0).all()
    assert np.abs(trust - second.trust(probes)).max() < 1e-4
    assert first.trust(first.excess_at(0.5)) == pytest.approx(0.5)


@pytest.mark.parametrize("share", [0.001, 0.02, 0.15])
@pytest.mark.parametrize(("freedom", "size"), [(1000, 8), (1000, 1e9), (4, 300)])
def test_errors_lose_their_trust_and_the_tail_keeps_it(rng, share, freedom, size):
    real, errors = rng.standard_t(freedom, 3000), size + rng.normal(size=int(3000 * share))
    tail = fit_tail(histogram(excesses(np.r_[real, errors]), 0, 1), 1, 0)
    assert (tail.trust(excesses(errors)) == 0).all()
    assert (1 - tail.trust(excesses(real))).sum() < 0.001 * real.size


def test_a_feature_is_drawn_to_the_pooled_tail_unless_its_own_values_differ(rng):
    columns = list(rng.normal(size=(40, 1000)))
    columns[0] = np.r_[columns[0], 9.0]
    columns[1] = np.r_[rng.standard_t(3, 1000), 9.0]
    columns[2][:30] += 25
    counts = np.vstack([histogram(excesses(column), 0, 1) for column in columns])
    tails = Population.of(counts).tails(counts)
    assert tails.trust(np.array([80.0, 80.0, 600.0]), np.arange(3)) == pytest.approx(
        [0, 1, 0], abs=0.01
    )


@given(st.integers(0, 999), st.integers(4, 40))
def test_a_row_leaves_the_quantiles_gradually(seed, n):
    sizes, trust = np.random.default_rng(seed).exponential(size=(n, 3)), np.ones(n)
    np.testing.assert_allclose(medians(sizes), np.median(sizes, axis=0))
    for weight, rows in ((1 - 1e-9, sizes), (1e-9, sizes[1:])):
        trust[0] = weight
        for measure in (medians, tail_thresholds):
            np.testing.assert_allclose(
                measure(sizes, trust), measure(rows, np.ones(len(rows))), 1e-6
            )
