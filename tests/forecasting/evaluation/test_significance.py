import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

from forecasting.evaluation.significance import Friedman, confidence_set, diebold_mariano

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def losses(days, seed=0, memory=0.5, **means):
    noise = lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=(days, len(means))), axis=0)
    return pd.DataFrame(noise + list(means.values()), columns=list(means))


@pytest.mark.parametrize(("horizon", "lags"), [(1, 5), (10, 9)])
def test_diebold_mariano_agrees_with_the_published_formulas(horizon, lags):
    daily = losses(100, a=10, b=10.5)
    d, n = (daily.a - daily.b).to_numpy(), 100
    covariance = [(d[k:] - d.mean()) @ (d[: n - k] - d.mean()) / n for k in range(lags + 1)]
    variance = covariance[0] + 2 * sum((1 - k / (lags + 1)) * covariance[k] for k in range(1, lags + 1))
    statistic = (
        d.mean() / np.sqrt(variance / n) * np.sqrt((n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n)
    )
    found = diebold_mariano(daily, horizon).iloc[0]
    assert (found.statistic, found.p_value) == pytest.approx(
        (statistic, 2 * stats.t.sf(abs(statistic), n - 1))
    )


def test_autocorrelation_fools_a_plain_t_test_far_more_often():
    samples = [losses(365, seed, a=10, b=10) for seed in range(150)]
    corrected = np.mean([diebold_mariano(daily).p_value[0] < 0.05 for daily in samples])
    plain = np.mean([stats.ttest_rel(daily.a, daily.b).pvalue < 0.05 for daily in samples])
    assert corrected < 0.12 and plain > 0.18


def test_a_pair_is_tested_on_the_days_that_both_have():
    daily = losses(50, a=10, b=11, c=12)
    daily.loc[:4, "c"] = np.nan
    assert diebold_mariano(daily).days.tolist() == [50, 45, 45]


def test_the_confidence_set_keeps_equals_drops_the_worse_and_repeats():
    daily = losses(300, a=10, b=10, c=12)
    daily["b"] += daily.a.mean() - daily.b.mean() + 0.05
    p = confidence_set(daily)
    assert min(p.a, p.b) > 0.05 > p.c
    assert p.equals(confidence_set(daily))


def test_copies_share_one_verdict():
    daily = losses(60, a=10, c=13).assign(copy=lambda frame: frame.a * (1 + 1e-15))
    assert confidence_set(daily).to_dict() == {"a": 1, "copy": 1, "c": 0}
    assert confidence_set(daily[["a", "copy"]]).tolist() == [1, 1]
    assert diebold_mariano(daily[["a", "copy"]]).p_value[0] == 1


def test_a_constant_difference_and_a_diverged_model_are_beaten():
    daily = pd.DataFrame({"a": np.ones(40), "b": 2.0, "c": np.linspace(1e300, 2e300, 40)})
    assert (diebold_mariano(daily).p_value < 0.001).all()
    assert confidence_set(daily).tolist() == [1, 0, 0]


@pytest.mark.parametrize(("days", "horizon"), [(0, 1), (1, 1), (9, 1), (40, 30)])
def test_too_few_days_give_no_verdict(days, horizon):
    daily = losses(50, a=10, b=20)[:days]
    assert diebold_mariano(daily, horizon).p_value.isna().all()
    assert confidence_set(daily, horizon).isna().all()


def test_friedman_agrees_with_scipy_with_ties_and_over_several_series():
    errors = losses(200, a=10, b=10.2, c=10.4).round()
    errors.loc[7, "b"] = np.nan
    test = Friedman()
    for part in (errors[:120], errors[120:]):
        test.add(part, {"all": np.ones(len(part), bool), "early": part.index < 50})
    for period, rows in (("all", errors.dropna()), ("early", errors[:50].dropna())):
        found = test.table().set_index("period").loc[period]
        expected = stats.friedmanchisquare(*rows.to_numpy().T)
        assert (found.statistic.iloc[0], found.p_value.iloc[0]) == pytest.approx(tuple(expected))
        assert found.mean_rank.tolist() == pytest.approx(rows.rank(axis=1).mean().tolist())


def test_friedman_goes_on_without_a_model_that_failed():
    test = Friedman()
    test.add(pd.DataFrame({"a": [1.0, 2], "b": [1.0, 2], "c": np.nan}), {"all": np.ones(2, bool)})
    assert test.table()[["model", "p_value"]].to_numpy().tolist() == [["a", 1], ["b", 1]]
