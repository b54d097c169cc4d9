"""Steps of a job that run in the flow's own process, wrapped as Prefect tasks so that Prefect's UI shows them.

The `forecasting` library does not import Prefect. So the flows call the wrapped functions at the end of this module, or
pass them to the library in place of the plain ones. A *night* is one live forecast run, and a *study* is the user's
settings file.
"""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from prefect import task
from prefect.cache_policies import NO_CACHE

from forecasting.backtest import results as backtest_results
from forecasting.backtest import run as backtest_run
from forecasting.live import request as night_request
from forecasting.live import run as night_run
from forecasting.live.publishing import publish as publishing
from forecasting.planning import results as planning_results
from forecasting.planning import run as planning_run

P = ParamSpec("P")
R = TypeVar("R")


class OpaqueArgument:
    """A wrapper that hides a task's argument or result from Prefect.

    Prefect searches dataclasses and collections for *futures*, the pending results of other tasks, which is slow for
    large ones. It leaves a plain object such as this alone.
    """

    def __init__(self, content: Any) -> None:
        self.content = content


def as_prefect_task(name: str, function: Callable[P, R]) -> Callable[P, R]:
    """Wrap `function` as a task whose arguments and result Prefect does not search, hash, log or store.

    They hold whole data sets, and URLs that may have credentials. `name` is the task's name in Prefect's UI.
    """

    @task(name=name, description=function.__doc__, cache_policy=NO_CACHE, persist_result=False)
    def run(call: OpaqueArgument) -> OpaqueArgument:
        return OpaqueArgument(call.content())

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        call = functools.partial(function, *args, **kwargs)
        return run(OpaqueArgument(call)).content

    return wrapper


# A backtest's steps: check the study and read its data, and at the end write the scores and the report.
request_backtest = as_prefect_task("read", backtest_run.request_backtest)
aggregate = as_prefect_task("aggregate", backtest_results.write_results)

# The steps of scenarios: check the study and read its data, and at the end write the tables and the page.
request_scenarios = as_prefect_task("read", planning_run.request_scenarios)
write_scenarios = as_prefect_task("aggregate", planning_results.write_results)

# A night's steps: check the study and read its data, publish the forecast, and write the earlier forecasts' scores.
request_night = as_prefect_task("read", night_request.request_night)
publish = as_prefect_task("publish", publishing.publish)
monitor = as_prefect_task("monitor", night_run.record_scores)
