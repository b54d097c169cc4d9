"""``rollcast export`` writes the forecasts of a backtest or a nightly folder to a file, to stdout or to a database.

Nixtla makes forecasting libraries. The format ``nixtla`` has the columns that their tools for evaluation read.
"""

import argparse
import sys
from typing import TYPE_CHECKING

from forecasting.errors import InputError

if TYPE_CHECKING:
    from forecasting.store.stored_forecasts import StoredForecasts

_DEFAULT_FILE_BY_FORMAT = {"csv": "forecasts.csv", "xlsx": "forecasts.xlsx", "nixtla": "cross_validation.csv"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "folder", metavar="RUN", help="the folder that `rollcast backtest` or `forecast` wrote"
    )
    parser.add_argument(
        "--format",
        choices=list(_DEFAULT_FILE_BY_FORMAT),
        help="xlsx also holds the tables of scores; nixtla is a CSV file with the columns of Nixtla's "
        "cross-validation (default: xlsx if --out ends in .xlsx, else csv)",
    )
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="a file, a database's URL, or - for stdout (default: a file in the run's folder)",
    )
    parser.add_argument(
        "--table",
        metavar="NAME",
        help="the table to write, if --out is a database (default: backtests, or published for a nightly folder)",
    )
    parser.add_argument("--models", metavar="a,b", help="export only these models")
    parser.add_argument(
        "--series", action="append", metavar="NAME", help="export only this series; can be repeated"
    )


def run(args: argparse.Namespace) -> None:
    """Export the chosen models and series to wherever ``--out`` says."""
    from forecasting.files import is_database
    from forecasting.report.export import select_models_and_series
    from forecasting.store.stored_forecasts import open_forecasts

    forecasts = open_forecasts(args.folder)
    requested_models = [name.strip() for name in (args.models or "").split(",") if name.strip()]
    # Without any names, all are selected. An unknown name raises InputError.
    models, series_names = select_models_and_series(forecasts, requested_models, args.series)

    is_for_database = is_database(args.out or "")
    if args.table and not is_for_database:
        raise InputError("--table applies only to a database. To export to one, give its URL as --out.")
    if args.format and is_for_database:
        raise InputError("--format applies only to a file, but --out is a database's URL. Drop --format.")
    if is_for_database:
        _export_to_database(forecasts, args, models, series_names)
    else:
        _export_to_file(forecasts, args, models, series_names)


def _export_to_database(
    forecasts: "StoredForecasts", args: argparse.Namespace, models: list[str], series_names: list[str]
) -> None:
    """Write the forecasts to a table, in place of the study's earlier rows there, and print the number of rows."""
    from forecasting.database.table_writer import check_table_name
    from forecasting.files import redact
    from forecasting.report.export import export_to_database
    from forecasting.store.stored_forecasts import BacktestForecasts

    default_table = "backtests" if isinstance(forecasts, BacktestForecasts) else "published"
    try:
        table = check_table_name(args.table or default_table)
    except ValueError as error:
        raise InputError(f"--table: {error}") from None
    row_count = export_to_database(forecasts, args.out, table, models, series_names)
    print(f"Wrote {row_count:,} rows to the table {table!r} of {redact(args.out)}")


def _export_to_file(
    forecasts: "StoredForecasts", args: argparse.Namespace, models: list[str], series_names: list[str]
) -> None:
    """Write the forecasts to stdout, or write them to a file and print only its location, for scripts.

    A file's name must end as its format requires. `redact` keeps any credentials in a URL out of the output.
    """
    from forecasting.files import atomic_writer, redact
    from forecasting.report.export import export_to_stream

    names_a_workbook = (args.out or "").lower().endswith(".xlsx")
    file_format = args.format or ("xlsx" if names_a_workbook else "csv")

    if args.out == "-":
        if file_format == "xlsx":
            raise InputError("a workbook can't go to stdout. Give --out a file that ends in .xlsx.")
        export_to_stream(forecasts, sys.stdout.buffer, file_format, models, series_names)
        return

    suffix = ".xlsx" if file_format == "xlsx" else ".csv"
    if args.out is not None and not args.out.lower().endswith(suffix):
        raise InputError(f"--out {redact(args.out)}: give the name of a file that ends in {suffix}.")
    file_uri = args.out or f"{forecasts.folder.uri}/{_DEFAULT_FILE_BY_FORMAT[file_format]}"
    with atomic_writer(file_uri) as stream:
        export_to_stream(forecasts, stream, file_format, models, series_names)
    print(redact(file_uri))
