"""The Python API: the work of the commands, as functions that take and return pandas objects.

A *study* is a TOML file, or the same settings as a mapping, that names the data, the forecasts to make and the models.
The built-in study ``sample`` uses data that comes with rollcast. A forecast starts at its *origin*, and covers the
*horizon*. An *input* is a covariate, such as temperature. A reading is *suspect* if anomaly detection takes it for a
fault. In the library's names, "live", "night" and "nightly" all mean a forecast from the newest data. The *fleet* is
all the series in the data. A series is *lost* if it is unreadable, fails or is late, and the study's ``fleet.max_lost``
limits the share of those.

`backtest` and `forecast` first make a *request*, which checks the study and the arguments. A `Launcher` then runs it,
in this process or on a Dask cluster, and its ``warm_up`` starts any server and workers in the background.

Every function raises `InputError` for a fault in its arguments, the study or the data, and says how to fix it.
"""

import os
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Sequence
from datetime import date, datetime
from typing import Any, Literal, TypeAlias

import pandas as pd

from forecasting.backtest.run import request_backtest, require_enough_series, require_forecasts, run_backtest
from forecasting.comparing.comparison import Comparison
from forecasting.comparing.run import compare_results
from forecasting.errors import InputError, RunError
from forecasting.fleet.skipped import LOST_KINDS, SkippedSeries, describe_skipped
from forecasting.fleet.source import FleetSource
from forecasting.live.request import request_night, to_live_study
from forecasting.live.run import NightResult, run_night
from forecasting.reading.read import read_series
from forecasting.store.folder import Folder
from forecasting.store.run import Run
from forecasting.store.scenarios import Scenarios
from forecasting.study.lineup import Lineup
from forecasting.study.loading import OneOrMoreTexts, StudyLike, load_study, parse_model_names
from forecasting.study.schema import Study
from rollcast.launch import Launcher
from rollcast.terminal import ProgressBar

PandasData: TypeAlias = pd.DataFrame | pd.Series
DataLike: TypeAlias = PandasData | OneOrMoreTexts
StartOrEnd = Literal["start", "end"] | None
FolderLike = str | os.PathLike[str] | None


def read(
    data: DataLike = None,
    *,
    study: StudyLike = None,
    column: OneOrMoreTexts = None,
    timezone: str | None = None,
    stamps: StartOrEnd = None,
) -> pd.DataFrame:
    """Read load data onto a regular grid of times, as a backtest does.

    Rows are sorted, duplicates are dropped, and the study's rules under ``[data.clean]`` set bad values to NaN. Gaps
    are not filled, and suspect readings are not hidden.

    Parameters
    ----------
    data : path, URL, several of them, or a pandas object, optional
        The load data. By default it is the study's own.
    study : name, path, mapping or Study, optional
        The study whose ``[data]`` table says how to read. With neither `data` nor `study`, the sample data is read.
    column : str or sequence of str, optional
        The column that holds the load, or several columns for many series.
    timezone : str, optional
        The market's time zone, such as ``"Europe/Lisbon"``.
    stamps : {"start", "end"}, optional
        Whether a timestamp marks the start or the end of its interval. By default it is inferred from the data.

    Returns
    -------
    pandas.DataFrame
        A column for each series, indexed by the time-zone-aware starts of the intervals.

    Warns
    -----
    RuntimeWarning
        If some of many series can't be read, and are left out. A larger share than the study's ``fleet.max_lost``
        raises `InputError` instead.
    """
    loaded_study, frame = _load_study(study, data, column=column, timezone=timezone, stamps=stamps)
    # Only the load is returned, so no weather is fetched.
    with FleetSource(
        loaded_study.data.replace(weather=None),
        frame,
        is_quiet=True,
        list_known_names=loaded_study.list_named_series,
    ).load_locally() as fleet:
        # The other skipped series, such as empty ones, are no fault.
        unreadable = [skip for skip in fleet.skipped if skip.kind in LOST_KINDS]
        if unreadable:
            fleet.check_lost_share(loaded_study.fleet.max_lost)
            _warn(f"{describe_skipped(unreadable)} {unreadable[0].reason}")
        # `positions` restores the order that the series have in the data.
        all_series = sorted(fleet.iter_series(), key=lambda series: fleet.positions[series.name])
    table = pd.concat({series.name: series.values_at_real_times for series in all_series}, axis=1, sort=True)
    return table.tz_convert(all_series[0].timezone).rename_axis("time")


def backtest(
    study: StudyLike = None,
    data: DataLike = None,
    *,
    column: OneOrMoreTexts = None,
    timezone: str | None = None,
    stamps: StartOrEnd = None,
    models: str | Sequence[str] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    out: FolderLike = None,
    workers: int | None = None,
    cluster: str | None = None,
    prefect: bool = False,
) -> Run:
    """Forecast a past period origin by origin, and score the models.

    Parameters
    ----------
    study : name, path, mapping or Study, optional
        The study to run. Without one, the default models run on `data`. With no data either, the sample study runs.
    data : path, URL, several of them, or a pandas object, optional
        Load data to use in place of the study's source.
    column, timezone, stamps : optional
        These say how to read the data, as for `read`.
    models : str or sequence of str, optional
        Run only these models.
    start, end : date or str, optional
        The first and the last date to forecast, inclusive.
    out : path or URL, optional
        The folder for the results. By default it is a temporary one, which lasts as long as the returned object.
    workers : int, optional
        Start this many Dask workers, as ``--workers`` does.
    cluster : str, optional
        A Dask scheduler's address, or a cluster profile's name or file, as for ``--cluster``.
    prefect : bool
        Run as a Prefect flow, on the server that Prefect's settings name, or else on a temporary one.

    Returns
    -------
    Run
        The finished run, which gives the forecasts and the tables of scores.

    Raises
    ------
    RunError
        If the run fails, or loses a larger share of its series than the study's ``fleet.max_lost``.

    Warns
    -----
    RuntimeWarning
        If a model gave no forecast at all, or a series was left out.
    """
    with Launcher(workers, cluster, prefect, ProgressBar()) as launcher:
        loaded_study, frame = _load_study(
            study, data, column=column, timezone=timezone, stamps=stamps, models=models
        )
        folder = _open_folder(out)
        launcher.warm_up(loaded_study, folder)
        request = request_backtest(loaded_study, folder, start, end, frame)
        run = launcher.run(
            run_backtest, request, flow_name="backtest", study_parameters=_flow_parameters(loaded_study)
        )

        require_enough_series(run)  # This raises RunError if too many series were lost.
        skipped = [SkippedSeries(**record) for record in run.record["skipped"]]
        if skipped:
            _warn(f"{describe_skipped(skipped)} See the table 'skipped'.")
        # The command fails if a model gave no forecast. Here that is a warning, so the caller still gets the other
        # models.
        try:
            require_forecasts(run)
        except RunError as error:
            _warn(str(error))
    return run


def forecast(
    study: StudyLike = None,
    data: DataLike = None,
    *,
    column: OneOrMoreTexts = None,
    timezone: str | None = None,
    stamps: StartOrEnd = None,
    models: str | Sequence[str] | None = None,
    origin: str | date | datetime | None = None,
    out: FolderLike = None,
    reissue: bool = False,
    take_over: bool = False,
    workers: int | None = None,
    cluster: str | None = None,
    prefect: bool = False,
) -> pd.DataFrame:
    """Forecast one horizon from the newest data. Arguments that are not described here are as for `backtest`.

    Parameters
    ----------
    origin : time or "now", optional
        The first time to forecast, or "now" for the latest origin that is due, which means that its data should have
        arrived by now. By default it is the first origin after the data's end.
    out : path or URL, optional
        A folder to publish in, as ``rollcast forecast`` does, and whose stored fits are reused. By default nothing is
        kept.
    reissue : bool
        Publish a new revision even if `out` already has a forecast for this origin.
    take_over : bool
        Publish to the study's database even if its rows there belong to another folder than `out`.

    Returns
    -------
    pandas.DataFrame
        A row for each series, model and time, with the columns ``series``, ``model``, ``origin``, ``time``, ``step``
        (from 1) and ``forecast``, and with interval bounds and quantiles such as ``lo_80`` and ``q_0.1``.

    Raises
    ------
    RunError
        If the run fails, too many series are left out, or the forecast does not reach the study's database.

    Warns
    -----
    RuntimeWarning
        If gaps in the data were filled, the newest readings are suspect, an input is missing, a fit failed, an
        implausible forecast was replaced, or a series was left out.
    """
    with Launcher(workers, cluster, prefect, ProgressBar()) as launcher:
        # The request applies `models` and `column` itself, since it needs to know the study's own as well.
        loaded_study, frame = _load_study(study, data, column=None, timezone=timezone, stamps=stamps)
        # This drops what only a backtest runs. A model that reads future data is an error if the caller named it.
        live_study = to_live_study(loaded_study, models)
        launcher.warm_up(live_study)
        request = request_night(
            loaded_study,
            _open_folder(out),
            origin,
            models=models,
            column=column,
            has_other_source=frame is None and bool(data),
            reissue=reissue,
            take_over=take_over,
            frame=frame,
            is_temporary=not out,
        )
        result: NightResult = launcher.run(
            run_night, request, flow_name="forecast", study_parameters=_flow_parameters(live_study)
        )

    result.require_series_and_delivery()
    for note in result.manifest.notes:  # The manifest is the record of the forecast.
        _warn(note)
    # The published forecast may have other models and series too, which a call can't take from the folder's readers.
    rows = result.forecast
    is_requested_model = rows.model.isin(Lineup.from_study(live_study).shown)
    is_in_data = rows.series.isin(result.night.series_names)
    return rows[is_requested_model & is_in_data].reset_index(drop=True)


def scenarios(
    study: StudyLike = None,
    data: DataLike = None,
    *,
    column: OneOrMoreTexts = None,
    timezone: str | None = None,
    stamps: StartOrEnd = None,
    start: str | date | None = None,
    end: str | date | None = None,
    growth: float | None = None,
    keep_paths: bool = False,
    out: FolderLike = None,
    workers: int | None = None,
    cluster: str | None = None,
    prefect: bool = False,
) -> Scenarios:
    """Simulate the load under the weather of each past year. Arguments not described here are as for `backtest`.

    Parameters
    ----------
    start, end : date or str, optional
        The first and the last date to simulate, inclusive. No data from `start` on is used. By default they are the
        first month after the data, and the end of the first whole calendar year.
    growth : float, optional
        The yearly growth, such as 0.02 for 2%, in place of the study's or the history's.
    keep_paths : bool
        Also store every simulated path, for `Scenarios.paths`.

    Returns
    -------
    Scenarios
        The results, whose ``tables`` include ``quantiles``, ``monthly``, ``yearly`` and ``normalised``.

    Warns
    -----
    RuntimeWarning
        For each reason to trust the results less, such as few years of weather or a series that was left out.
    """
    from forecasting.planning import run as planning

    with Launcher(workers, cluster, prefect, ProgressBar()) as launcher:
        loaded_study, frame = _load_study(study, data, column=column, timezone=timezone, stamps=stamps)
        request = planning.request_scenarios(
            loaded_study, _open_folder(out), start, end, growth=growth, keeps_paths=keep_paths, frame=frame
        )
        results = launcher.run(
            planning.run_scenarios,
            request,
            flow_name="scenarios",
            study_parameters={"study": loaded_study.name},
        )
    planning.require_enough_series(results)
    for warning in results.record["warnings"]:
        _warn(warning)
    return results


def explain(
    study: StudyLike = None,
    data: DataLike = None,
    *,
    column: OneOrMoreTexts = None,
    timezone: str | None = None,
    stamps: StartOrEnd = None,
    origin: str | date | datetime | None = None,
    series: str | Sequence[str] | None = None,
    model: str | None = None,
    nightly: FolderLike = None,
) -> pd.DataFrame:
    """Take a forecast apart. Arguments that are not described here are as for `backtest`.

    Parameters
    ----------
    origin : time, optional
        The start of the forecast. By default it is the latest in `nightly`, or else the first after the data's end.
    series : str or sequence of str, optional
        The series to explain. By default all are.
    model : str, optional
        The model to explain. By default it is the study's first.
    nightly : path or URL, optional
        A folder of published forecasts, whose fits and weather are reused. It is not changed.

    Returns
    -------
    pandas.DataFrame
        A row for each series and time, with the ``forecast``, and with columns such as ``part_calendar`` and
        ``part_temperature`` that add up to it. Further columns split its ``error``, and its ``change`` since the origin
        before.

    Warns
    -----
    RuntimeWarning
        If the forecast that `nightly` has published for this origin can no longer be made as it was.
    """
    from forecasting.explaining.run import explain_forecasts

    loaded_study, frame = _load_study(study, data, column=column, timezone=timezone, stamps=stamps)
    names = [series] if isinstance(series, str) else list(series or ())
    explanations = explain_forecasts(
        loaded_study, _open_folder(nightly), origin, names, model=model, frame=frame
    )
    for explanation in explanations:
        if explanation.differs_from_published:
            _warn(f"{explanation.series!r}: {explanation.list_cautions()[0]}")

    tables = [explanation.rows for explanation in explanations]
    if len({str(rows.time.dt.tz) for rows in tables}) > 1:
        tables = [
            rows.assign(
                **{name: rows[name].dt.tz_convert("UTC") for name in rows.select_dtypes("datetimetz")}
            )
            for rows in tables
        ]
    table = pd.concat(tables, ignore_index=True)
    # A series that lacks an input of the others has nothing from it.
    return table.fillna(dict.fromkeys(table.filter(regex="^part_"), 0.0))


def compare(
    a: Run | str | os.PathLike[str],
    b: Run | str | os.PathLike[str] | None = None,
    *,
    models: str | Sequence[str] | None = None,
) -> Comparison:
    """Compare two runs, or two models of one, on the targets that they share.

    Parameters
    ----------
    a, b : Run, path or URL
        A backtest or a nightly folder. A path may end in ``:MODEL``. Without `b`, both sides are from `a`.
    models : str or sequence of str, optional
        One model to take from both runs, or one for each side. By default each run gives its study's first model, and a
        single run its first two.

    Returns
    -------
    Comparison
        Printing it gives the findings in words. It also has them as ``better``, ``p_value`` and ``tables``.
    """
    return compare_results(a, b, parse_model_names(models) if models else ())


def audit(
    study: StudyLike = None,
    data: DataLike = None,
    *,
    column: OneOrMoreTexts = None,
    timezone: str | None = None,
    stamps: StartOrEnd = None,
    models: str | Sequence[str] | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    origins: int = 3,
) -> pd.DataFrame:
    """Check that no model sees future data: change the data after some origins, and count the forecasts that move.

    `origins` is the number of origins to check. The other arguments are as for `backtest`.

    Returns
    -------
    pandas.DataFrame
        A row for each series, origin and model. It says whether the model is a ``lookahead`` twin (a variant that is
        meant to see the future), how many ``forecasts`` it gave, how many ``moved`` (interval bounds included), the
        ``largest_change``, and its mean absolute error in percent (``mape``) on the unchanged data.
    """
    from forecasting.checks.audit import audit

    loaded_study, frame = _load_study(
        study, data, column=column, timezone=timezone, stamps=stamps, models=models
    )
    # Sweeps run further variants of each model with other settings, and are not audited.
    return audit(loaded_study.replace(sweeps=False), frame, start=start, end=end, origins=origins)


def diagnose(
    study: StudyLike = None,
    data: DataLike = None,
    *,
    column: OneOrMoreTexts = None,
    timezone: str | None = None,
    stamps: StartOrEnd = None,
    model: str | None = None,
    origin: str | None = None,
) -> dict[str, pd.DataFrame]:
    """Choose the structure of a seasonal ARIMA (SARIMA) model for one series at one origin, fit it, and check the fit.

    Arguments that are not described here are as for `backtest`.

    Parameters
    ----------
    model : str, optional
        The model's name. By default it is the study's first SARIMA model, or else the built-in ``ss-auto``, which
        chooses its lags from the data.
    origin : str, optional
        The model is fitted on the data before this time. By default it is the last origin in the data.

    Returns
    -------
    dict of str to pandas.DataFrame
        ``months`` describes the load in each month, and ``stationarity`` tests it after each way of differencing.
        ``candidates`` lists the structures that were tried, with the chosen one first. ``coefficients`` has that one's
        estimates, and ``checks`` the tests of its residuals.
    """
    from forecasting.checks.diagnose import choose_model, diagnose

    loaded_study, frame = _load_study(
        study, data, column=column, timezone=timezone, stamps=stamps, models=model
    )
    all_series = read_series(loaded_study.data, frame)
    if len(all_series) > 1:
        raise InputError(
            f"the data has {len(all_series):,} series. Choose one with column=, or with data.series."
        )

    model_name, sarima_model = choose_model(loaded_study, was_named=model is not None)
    diagnosis = diagnose(loaded_study, model_name, sarima_model, all_series[0], origin)
    return {
        "months": diagnosis.months,
        "stationarity": diagnosis.stationarity,
        "candidates": diagnosis.candidates,
        "coefficients": diagnosis.coefficients,
        "checks": diagnosis.checks,
    }


def _load_study(
    study: StudyLike,
    data: DataLike,
    *,
    column: OneOrMoreTexts,
    timezone: str | None,
    stamps: StartOrEnd,
    models: str | Sequence[str] | None = None,
) -> tuple[Study, PandasData | None]:
    """Return the study with the caller's arguments applied, and `data` if it is a pandas object or else None."""
    if isinstance(study, PandasData):
        raise InputError("the first argument is the study. Pass a pandas object as data=...")
    if isinstance(data, PandasData):
        # With `has_frame`, the study needs no source of its own.
        loaded_study = load_study(
            study, column=column, timezone=timezone, models=models, stamps=stamps, has_frame=True
        )
        return loaded_study, data
    return load_study(study, data, column=column, timezone=timezone, models=models, stamps=stamps), None


def _open_folder(out: FolderLike) -> Folder:
    """Return the folder `out`, or else a temporary one that is deleted once nothing refers to it."""
    if out:
        return Folder(out)
    folder = Folder(tempfile.mkdtemp(prefix="rollcast-run-"))
    weakref.finalize(folder, shutil.rmtree, folder.root, ignore_errors=True)
    return folder


def _flow_parameters(study: Study) -> dict[str, Any]:
    """Return the parameters by which Prefect's UI identifies the study, if the work runs as a Prefect flow."""
    return {"study": study.name, "models": study.models}


def _warn(message: str) -> None:
    """Issue a warning that points at the user's call of the public function which calls this."""
    warnings.warn(message, RuntimeWarning, stacklevel=3)
