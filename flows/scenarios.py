"""The Prefect flow that simulates the coming years' load under each past year's weather.

A deployment starts it with parameters, from which it loads the *study*, the user's settings file. A command or the
Python API may instead run it in its own process. That *caller* hands over a request that it has already prepared.
"""

from datetime import date
from typing import Literal

from prefect import flow

from flows.runtime.flow_context import flow_runtime
from flows.runtime.labels import attach_summary, name_flow_run
from flows.runtime.retrying import retry_transient_errors
from forecasting.planning.run import ScenarioRequest, require_enough_series, run_scenarios
from forecasting.report.scenario_text import render_scenario_markdown
from forecasting.store.default_paths import default_scenarios_folder
from forecasting.store.folder import Folder
from forecasting.store.scenarios import Scenarios
from forecasting.study.loading import load_study
from tasks import steps


@flow(name="scenarios", persist_result=False)
def scenarios(
    study: str | None = None,
    data: list[str] | None = None,
    column: list[str] | None = None,
    timezone: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    start: date | None = None,
    end: date | None = None,
    growth: float | None = None,
    keep_paths: bool = False,
    out: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
) -> Scenarios:
    """Simulate the coming years' load under each past year's weather.

    Args:
        study: A built-in study's name, or the path or URL of a study file.
        data: Files, folders, globs or URLs to read in place of the study's data.
        column: The column that holds the load, or several columns for many series.
        timezone: The market's time zone, such as Europe/Lisbon.
        stamps: Whether a timestamp marks the start or the end of its interval. By default it is inferred from the data.
        start: The first date to simulate. By default it is the first month after the data.
        end: The last date to simulate, inclusive. By default it is the end of the first whole calendar year.
        growth: The yearly growth, such as 0.02 for 2%, in place of the study's or the history's.
        keep_paths: Also write every simulated path.
        out: The folder for the results, local or s3://. By default it is runs/STUDY/scenarios.
        workers: How many Dask workers to start.
        cluster: A Dask scheduler's address, or a cluster profile's name or file.
    """
    for attempt in retry_transient_errors():
        with attempt, flow_runtime(workers, cluster) as (caller, executor):
            request: ScenarioRequest
            if caller:
                request = caller.request
            else:
                loaded_study = load_study(study, data, column, timezone, stamps=stamps)
                folder = Folder(out or default_scenarios_folder(loaded_study.name))
                request = steps.request_scenarios(
                    loaded_study, folder, start, end, growth=growth, keeps_paths=keep_paths
                )
            name_flow_run(request.study.name)
            executor.require_worker_check(request.study, request.folder)
            results = run_scenarios(request, executor, steps.write_scenarios)
            attach_summary(request.study.name, "scenarios", render_scenario_markdown(results), request.folder)
            if caller:
                # The caller prints the results even if the check below fails the flow run.
                caller.result = results
            require_enough_series(results)
    return results
