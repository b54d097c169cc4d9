"""The library's steps as tasks that run in the flow's own process."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from prefect import task
from prefect.cache_policies import NO_CACHE

from forecasting.backtest import run as backtest
from forecasting.live import monitor as monitoring
from forecasting.live import publish as publishing
from forecasting.live import request, review

P = ParamSpec("P")
R = TypeVar("R")


class _Sealed:
    """Prefect walks dataclasses and collections in search of futures. It leaves a plain object alone."""

    def __init__(self, content: object) -> None:
        self.content = content


def step(name: str, function: Callable[P, R]) -> Callable[P, R]:
    """`function` as a task whose arguments and result Prefect neither walks, hashes, logs nor keeps."""

    @task(name=name, description=function.__doc__, cache_policy=NO_CACHE, persist_result=False)
    def run(call: _Sealed) -> _Sealed:
        return _Sealed(call.content())  # type: ignore[operator]

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        return run(_Sealed(functools.partial(function, *args, **kwargs))).content  # type: ignore[return-value]

    return call


plan_backtest = step("read-and-plan", backtest.plan_backtest)
aggregate = step("aggregate", backtest.aggregate)
prepare_night = step("read", request.prepare_night)
publish = step("publish", publishing.publish)
monitor = step("monitor", monitoring.monitor)
plan_review = step("plan-review", review.plan_review)
