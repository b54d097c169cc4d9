"""``rollcast inspect`` shows how data is read, what is repaired, and which readings look wrong.

Each series is first reduced to a *summary*: a dict of plain values, which ``--json`` prints as it is, so its keys must
not change. The text for the terminal is made from the summaries alone.

A fleet is all the series in the data. An *input* is a covariate, such as temperature. A *repair* is a change made in
reading the data. The *screen* is the anomaly detection, which finds *suspect* readings and *level shifts* (lasting
changes of the load's level). Repairs and suspects have a ``kind``, such as ``spike``, or ``temperature.spike`` for an
input.
"""

import argparse
import json
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict, replace
from datetime import datetime, timedelta
from statistics import median_high
from typing import TYPE_CHECKING, Any

from rollcast import options

if TYPE_CHECKING:
    from forecasting.series.load_series import InputSeries, LoadSeries

Summary = dict[str, Any]

_MAX_SERIES_SHOWN = 30
"""Up to this many series are each described in the text."""
_EXAMPLE_SERIES_SHOWN = 3
"""If there are more series than that, only this many are described, as examples."""
_MAX_NAMES_SHOWN = 12
_LABEL_WIDTH = 14
_AVAILABILITY_IN_WORDS = {
    "past": "known only afterwards",
    "ahead": "known ahead of time",
    "observed": "measured values that stand in for a forecast",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "paths",
        nargs="+",
        metavar="PATH",
        help="the load data: files, folders, globs or URLs; or one study file (.toml)",
    )
    options.add_reading_options(parser)
    options.add_database_options(parser)
    parser.add_argument("--json", action="store_true", help="print a JSON list with one object per series")


def run(args: argparse.Namespace) -> None:
    """Read the data as a backtest would, and describe it. Series that can't be read are listed on stderr.

    If a larger share than the study's ``fleet.max_lost`` can't be read, `InputError` is raised instead. A study file
    names its own table or query, so ``--table`` and ``--query`` are ignored with one.
    """
    from forecasting.execution.executor import SerialExecutor
    from forecasting.fleet.network import add_network
    from forecasting.fleet.skipped import LOST_KINDS, FleetRules, describe_skipped
    from forecasting.fleet.source import FleetSource
    from forecasting.network.files import NetworkTables
    from forecasting.network.tree import Tree
    from forecasting.reading.spec import DataSpec
    from forecasting.wording import make_printable

    if len(args.paths) == 1 and args.paths[0].lower().endswith(".toml"):
        from forecasting.study.loading import load_study

        study = load_study(args.paths[0], column=args.column, timezone=args.timezone, stamps=args.stamps)
        spec = study.data  # The study's [data] table.
        fleet_rules = study.fleet
        network = study.read_network()
    else:
        spec = DataSpec.parse(options.make_data_settings(args.paths, args), "inspect")
        study = None
        fleet_rules = FleetRules()
        network = NetworkTables.read(hierarchy=None, ratings=None, spec=spec)

    with FleetSource(
        spec, is_quiet=True, list_known_names=study.list_named_series if study else tuple
    ).load_locally() as fleet:
        fleet.check_lost_share(fleet_rules.max_lost)
        network.check_names({*fleet.names, *fleet_rules.retired})
        if study:  # The screen then respects the events. The parents of a hierarchy are not shown.
            events_only = replace(network, tree=Tree({}), locations={})
            network_options = replace(study.network_options, earlier_names=network.tree.children)
            fleet = add_network(fleet, events_only, network_options, SerialExecutor())
        summaries = [_summarise_series(series, spec.clean.screen) for series in fleet.iter_series()]
    summaries.sort(key=lambda summary: fleet.positions[summary["name"]])

    if args.json:
        print(json.dumps(summaries, indent=2))
    else:
        print(_describe_fleet(summaries, timedelta(minutes=fleet_rules.max_late.minutes)))
        for sentence in [*network.describe(fleet.positions), *fleet.event_notes]:
            print(make_printable(sentence))

    # Series that were skipped for a harmless reason, such as being empty, are not of these kinds.
    unreadable = [skip for skip in fleet.skipped if skip.kind in LOST_KINDS]
    if unreadable:
        lines = ["", describe_skipped(unreadable)]
        lines += [f"  {skip.series!r}: {skip.reason}" for skip in unreadable[:_MAX_SERIES_SHOWN]]
        if len(unreadable) > _MAX_SERIES_SHOWN:
            lines.append(f"  and {len(unreadable) - _MAX_SERIES_SHOWN:,} more")
        print("\n".join(make_printable(line) for line in lines), file=sys.stderr)


def _summarise_series(series: "LoadSeries", use_screen: bool) -> Summary:
    """Return the summary of a series. With `use_screen`, the screen looks for suspect readings first.

    ``lasting_changes`` holds the level shifts. From the ``time`` of each, the load is ``offset`` + ``gain`` * the load
    as it would have been without any shift. ``observed`` counts the values that are not missing. The series'
    ``inferred_format``, which records how it was read, adds these keys:

    - ``files``, and ``format`` if a publisher's format was recognised.
    - ``column``, which holds the load, and ``other_columns``, which could be inputs.
    - ``time`` and ``clock``, which say in words how the timestamps were read and how the time zone was found.
    - ``stamps``: whether a timestamp is the "start" or the "end" of its interval, with ``stamps_reason`` if assumed.
    - ``parts``, the series that were added up to make this one, and ``notes`` on whatever may deserve a look.
    """
    from forecasting.series.screen.screened import ScreenedSeries, qualified_kinds

    screened = ScreenedSeries.from_series(series, use_screen)
    suspects = [
        {
            "kind": kind,
            "count": len(readings),
            "first": readings.time.iloc[0].isoformat(),
            "value": readings.value.iloc[0],
        }
        for kind, readings in screened.suspects.groupby(qualified_kinds(screened.suspects), sort=False)
    ]
    level_shifts = [
        shift | {"time": shift["time"].isoformat()} for shift in screened.level_shifts.to_dict("records")
    ]
    # Beside a weighted mean of weather stations, reading may add their plain mean. The user did not name that input.
    inputs = [
        _summarise_input(name, input_series)
        for name, input_series in series.inputs.items()
        if not input_series.unweighted_mean_of
    ]

    values = series.values_at_real_times
    return {
        "name": series.name,
        "timezone": series.timezone,
        "step_minutes": series.step_minutes,
        "first": values.index[0].isoformat(),
        "last": values.index[-1].isoformat(),
        "observed": int(values.count()),
        "missing": int(values.isna().sum()),
        "mean": float((values / values.count()).sum()),  # Dividing first keeps huge values from overflowing.
        "min": float(values.min()),
        "max": float(values.max()),
        "repairs": [asdict(repair) for repair in series.repairs],
        "screen": use_screen,
        "suspects": suspects,
        "lasting_changes": level_shifts,
        "holidays": asdict(series.holidays),
        "inputs": inputs,
        **asdict(series.inferred_format),
    }


def _summarise_input(name: str, input_series: "InputSeries") -> Summary:
    """Return the summary of an input.

    A forecast input has *vintages*: several versions of each value, issued at different times. ``issues`` counts those
    times. ``weights`` has the share of each weather station, if the input is a mean of several. ``availability`` is a
    key of `_AVAILABILITY_IN_WORDS`, and ``observed`` counts the values, whatever their availability.
    """
    vintages = input_series.vintages
    return {
        "name": name,
        "availability": input_series.availability,
        "first": input_series.values.index[0].isoformat(),
        "last": input_series.values.index[-1].isoformat(),
        "observed": int(input_series.values.count()),
        "issues": len(set(vintages.issued.tolist())) if vintages else 0,
        "weights": input_series.weights,
    }


def _describe_fleet(summaries: list[Summary], max_late: timedelta) -> str:
    """Return the text for each series, or for the first few of many, followed by the totals of all."""
    if len(summaries) == 1:
        return _describe_series(summaries[0])
    shown = summaries if len(summaries) <= _MAX_SERIES_SHOWN else summaries[:_EXAMPLE_SERIES_SHOWN]
    sections = [_describe_series(summary) for summary in shown]
    sections.append(_describe_totals(summaries, max_late))
    return "\n\n".join(sections)


def _describe_totals(summaries: list[Summary], max_late: timedelta) -> str:
    """Return the repairs and suspect readings of all series together, and name the series that have stopped.

    A series has stopped if its data ends more than `max_late` before the median of all series' ends. That is the
    study's limit beyond which a live forecast leaves out a late series.
    """
    from forecasting.report.data_warnings import describe_kind_counts
    from forecasting.wording import format_quoted_list

    def count_by_kind(key: str) -> str:
        counts = Counter[str]()
        for summary in summaries:
            for finding in summary[key]:
                counts[finding["kind"]] += finding["count"]
        return describe_kind_counts(counts) or "none"

    rows = {"Repairs": [count_by_kind("repairs")], "Suspect values": [count_by_kind("suspects")]}

    end_by_name = {summary["name"]: datetime.fromisoformat(summary["last"]) for summary in summaries}
    earliest_usual_end = median_high(end_by_name.values()) - max_late
    stopped_names = [name for name, end in end_by_name.items() if end < earliest_usual_end]
    if stopped_names:
        rows["Stopped"] = [
            f"{format_quoted_list(stopped_names, _MAX_NAMES_SHOWN)}, whose data ends long before that of most series"
        ]
    return _format_section(f"All {len(summaries):,} series together (--json describes each one)", rows)


def _describe_series(summary: Summary) -> str:
    """Return the text for one series."""
    from forecasting.report.data_warnings import describe_shifted_level
    from forecasting.series.zones import describe_zone
    from forecasting.wording import format_quoted_list

    files = summary["files"]
    load_column = repr(summary["column"])
    # If several columns were added up, `column` is only the first of them. But if the parts were told apart by a label
    # in each row, they share one load column, and `column` is right.
    if summary["column"] in summary["parts"]:
        load_column = f"the sum of {format_quoted_list(summary['parts'], _MAX_NAMES_SHOWN)}"
    other_columns = summary["other_columns"]
    value_counts = f"{summary['observed']:,} observed, {summary['missing']:,} missing"
    value_range = ", ".join(f"{key} {_format_number(summary[key])}" for key in ("mean", "min", "max"))
    rows = {
        "Files": [files[0] if len(files) == 1 else f"{len(files)} files, from {files[0]} to {files[-1]}"],
        "Format": [summary["format"]] if summary["format"] else [],
        "Load column": [load_column],
        "Timestamps": [summary["time"]],
        "Time zone": [f"{describe_zone(summary['timezone'])} ({summary['clock']})"],
        "Period": [f"{summary['first']} to {summary['last']}, every {summary['step_minutes']} min"],
        "Values": [f"{value_counts}; {value_range}"],
        "Holidays": [_describe_holidays(summary["holidays"])],
        "Inputs": [line for input_summary in summary["inputs"] for line in _describe_input(input_summary)],
        "Other columns": [format_quoted_list(other_columns, _MAX_NAMES_SHOWN)] if other_columns else [],
        "Repairs": [_describe_repair(repair) for repair in summary["repairs"]] or ["none"],
        "Suspect values": _describe_suspects(summary),
        "Level shifts": [
            f"From {shift['time']}, the load is {describe_shifted_level(shift['gain'], shift['offset'])}."
            for shift in summary["lasting_changes"]
        ],
        "Notes": summary["notes"],
    }
    return _format_section(summary["name"], rows)


def _describe_holidays(holidays: dict[str, Any]) -> str:
    """Return the country and region whose holidays are used, and the number of dates that the user listed."""
    from forecasting.wording import format_count

    calendars = []
    area_codes = [code for code in (holidays["country"], holidays["region"]) if code]
    if area_codes:
        calendars.append("-".join(area_codes))
    if holidays["dates"]:
        calendars.append(format_count(len(holidays["dates"]), "listed date"))
    return " and ".join(calendars) or "none; to use some, set data.holidays in a study file"


def _describe_input(input_summary: Summary) -> Iterator[str]:
    """Yield a line on an input's values, and another on its weather stations if it is merged from several."""
    from forecasting.wording import format_count, format_list

    availability = input_summary["availability"]
    values = format_count(input_summary["observed"], "value")
    if input_summary["issues"]:
        values += f" from {format_count(input_summary['issues'], 'forecast')}"
    yield (
        f"{input_summary['name']}: {values}, {input_summary['first']} to {input_summary['last']}; "
        f'{_AVAILABILITY_IN_WORDS[availability]} ("{availability}")'
    )

    weights = input_summary["weights"]
    if weights:
        stations = sorted(weights, key=lambda station: -weights[station])
        yield f"  a weighted mean of the stations {format_list(f'{name} {weights[name]:.0%}' for name in stations)}"


def _describe_repair(repair: dict[str, Any]) -> str:
    """Return a repair's ``detail``, with its count after the first sentence.

    That sentence says what was repaired, and names the input if it was one. Any others give an example or a remedy.
    """
    statement, _, rest = repair["detail"].rstrip(".").partition(". ")
    counted_statement = f"{statement} ({repair['count']:,} in all)."
    return f"{counted_statement} {rest}." if rest else counted_statement


def _describe_suspects(summary: Summary) -> list[str]:
    """Return a sentence for each kind of suspect reading in a series and its inputs."""
    from forecasting.report.data_warnings import split_kind

    if not summary["screen"]:
        return ["not looked for, because data.clean.screen is false"]

    sentences = []
    for suspects in summary["suspects"]:
        input_name, kind = split_kind(suspects["kind"])
        kind_name = kind.replace("_", " ")
        example = f"{_format_number(suspects['value'])} at {suspects['first']}"
        if suspects["count"] == 1:
            sentence = f"1 value looks wrong ({kind_name}) and is hidden from the models: {example}."
        else:
            sentence = (
                f"{suspects['count']:,} values look wrong ({kind_name}) and are hidden from the models. "
                f"The first is {example}."
            )
        sentences.append(f"Input {input_name!r}: {sentence}" if input_name else sentence)
    return sentences or ["none"]


def _format_section(title: str, rows: dict[str, list[str]]) -> str:
    """Return a title above two columns: each row's label, and its lines. A row without lines is left out."""
    from forecasting.wording import make_printable

    lines = [title]
    for label, texts in rows.items():
        for position, text in enumerate(texts):
            shown_label = label if position == 0 else ""
            lines.append(f"  {shown_label:<{_LABEL_WIDTH}}  {text}")
    return "\n".join(make_printable(line) for line in lines)


def _format_number(value: float) -> str:
    """Write a number with two decimals, or with four significant digits if it is smaller than 10."""
    return f"{value:,.2f}" if abs(value) >= 10 else f"{value:.4g}"
