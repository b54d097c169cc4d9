"""Describing a series and checking a model's residuals, through statsmodels."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox, lilliefors
from statsmodels.stats.stattools import durbin_watson, jarque_bera
from statsmodels.tsa.stattools import acf, adfuller, kpss, pacf_burg

from forecasting.evaluation.significance import SIZE


def describe_months(values: pd.Series) -> pd.DataFrame:
    """The statistics of Rani et al.'s Table 2 for each month and for all. Kurtosis is 3 for a normal curve."""
    values = values.dropna()
    parts = {**dict(list(values.groupby(values.index.strftime("%Y-%m")))), "all": values}
    rows = {}
    for name, part in parts.items():
        mean, spread = part.mean(), part.std()
        shape = (stats.kurtosis(part, fisher=False), stats.skew(part)) if spread > 0 else (np.nan, np.nan)
        rows[name] = (mean, part.max(), part.min(), spread, 100 * spread / (mean or np.nan), *shape)
    columns = ["mean", "max", "min", "sd", "cv", "kurtosis", "skewness"]
    return pd.DataFrame.from_dict(rows, "index", columns=columns)


def differenced(values: np.ndarray, lags: Sequence[int]) -> np.ndarray:
    """`values` after a difference at each of `lags`."""
    for lag in lags:
        values = values[lag:] - values[:-lag]
    return values


def stationarity(series: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """ADF, whose null is a unit root, and KPSS, whose null is stationarity, with Schwert's number of lags."""
    rows = {}
    for name, values in series.items():
        lags = min(int(12 * (len(values) / 100) ** 0.25), len(values) // 15)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # KPSS warns whenever its p-value lies beyond its table.
            unit_root = adfuller(values, lags, autolag=None, result_object=True)
            level = kpss(values, nlags="legacy", result_object=True)
        votes = int(unit_root.pvalue < SIZE) + int(level.pvalue > SIZE)
        verdict = ("not stationary", "the tests disagree", "stationary")[votes]
        rows[name] = (unit_root.statistic, unit_root.pvalue, level.statistic, level.pvalue, verdict)
    return pd.DataFrame.from_dict(rows, "index", columns=["adf", "adf_p", "kpss", "kpss_p", "verdict"])


def correlogram(values: np.ndarray, lags: int) -> pd.DataFrame:
    """The ACF, and the PACF by Burg's method, from lag 1. `bound` holds 95% of white noise's."""
    lags = min(lags, len(values) // 2 - 1)
    with np.errstate(all="ignore"):
        found = {"acf": acf(values, nlags=lags)[1:], "pacf": pacf_burg(values, lags)[0][1:]}
    return pd.DataFrame(found, range(1, lags + 1)).assign(bound=stats.norm.isf(SIZE / 2) / len(values) ** 0.5)


def coefficient_table(names: Sequence[str], values: np.ndarray, errors: np.ndarray) -> pd.DataFrame:
    """Each coefficient with its standard error, z and two-sided p-value."""
    z = values / np.where(errors > 0, errors, np.nan)
    return pd.DataFrame({"estimate": values, "se": errors, "z": z, "p": 2 * stats.norm.sf(np.abs(z))}, names)


def residual_checks(residuals: np.ndarray, coefficients: int, lags: Sequence[int]) -> pd.DataFrame:
    """Ljung-Box at each of `lags` that the sample allows, Durbin-Watson, and two tests of normality."""
    usable = sorted({lag for lag in lags if coefficients < lag <= len(residuals) // 3})
    rows = {}
    if usable:
        for lag, test in acorr_ljungbox(residuals, usable, model_df=coefficients).iterrows():
            verdict = "autocorrelated" if test.lb_pvalue < SIZE else "no autocorrelation found"
            rows[f"Ljung-Box, {lag} lags"] = (test.lb_stat, test.lb_pvalue, verdict)
    rows["Durbin-Watson"] = (durbin_watson(residuals), np.nan, "2 means none at lag 1")
    for name, test in (("Jarque-Bera", jarque_bera), ("Lilliefors", lilliefors)):
        statistic, p = test(residuals)[:2]
        rows[name] = (statistic, p, "not normal" if p < SIZE else "consistent with normal")
    return pd.DataFrame.from_dict(rows, "index", columns=["statistic", "p", "verdict"])


def normal_quantiles(residuals: np.ndarray) -> pd.Series:
    """The standardised residuals in order, by the quantile of the normal curve that each should be at."""
    theory, ordered = stats.probplot(stats.zscore(residuals), fit=False)
    return pd.Series(ordered, theory)
