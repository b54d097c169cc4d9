"""The headline claims of the studies `iex` and `ercot`, on a month or two of each."""

import pytest

from forecasting.backtest.run import request_backtest, run_backtest
from forecasting.errors import InputError
from forecasting.execution.executor import SerialExecutor
from forecasting.store.folder import Folder
from forecasting.study.loading import load_study

pytestmark = pytest.mark.real_data


def mape(study, folder, start, end):
    folder = Folder(str(folder))
    run = run_backtest(
        request_backtest(study.replace(intervals={"levels": []}), folder, start, end), SerialExecutor()
    )
    assert run.tables["failures"].empty
    return run.tables["yearly_mape"].iloc[-1]


def test_wavelet_packets_gain_on_iex_only_by_looking_ahead(real_data, tmp_path):
    models = "lnntd,wt-lnntd,wpd-components,wt-lnntd-lookahead,wpd-lnntd-lookahead,wpd-components-lookahead"
    found = mape(load_study("iex", real_data / "iex", models=models), tmp_path, "2025-06-01", "2025-07-31")
    assert found["wpd-components-lookahead"] < 0.1 * found["lnntd"]
    assert (
        found["wpd-lnntd-lookahead"] < found["wt-lnntd-lookahead"] < found["lnntd"] < found["wpd-components"]
    )
    assert found["wt-lnntd"] == pytest.approx(found["lnntd"], rel=0.02)


def test_the_random_split_flatters_the_net_on_ercot(real_data, tmp_path):
    study = load_study("ercot", real_data / "ercot", models="d7,lm-ann,lm-ann-lookahead")
    found = mape(study.replace(horizon="1d", tables={}), tmp_path, "2017-04-01", "2017-05-31")
    assert found["lm-ann-lookahead"] < found["lm-ann"] < found["d7"]


def test_a_missing_weather_column_is_refused_before_any_work(real_data, tmp_path):
    study = load_study("ercot", real_data / "ercot", models="lm-ann")
    inputs = {"pressure": study.data.inputs["pressure"].replace(column="sea_pressure")}
    with pytest.raises(InputError, match="sea_pressure"):
        mape(study.replace(data=study.data.replace(inputs=inputs)), tmp_path, None, None)
    assert not list(tmp_path.iterdir())
