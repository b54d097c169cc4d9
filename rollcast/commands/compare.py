"""``rollcast compare`` says which of two runs or two models is better, by how much, where, and whether by chance."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "a", metavar="A", help="the folder of a backtest or of published forecasts, or FOLDER:MODEL"
    )
    parser.add_argument(
        "b", metavar="B", nargs="?", help="another such folder (default: A, to compare its models)"
    )
    parser.add_argument(
        "--models",
        metavar="a,b",
        help="one model for each side, or one for both (default: each run's first, or a single run's first two)",
    )
    parser.add_argument(
        "--out", metavar="URI", help="a folder in which to write the tables of scores, as CSV"
    )


def run(args: argparse.Namespace) -> None:
    """Print the comparison, and write its tables if ``--out`` is given."""
    from forecasting.comparing.run import compare_results
    from forecasting.store.folder import Folder
    from forecasting.store.safe_csv import to_csv
    from forecasting.study.loading import parse_model_names

    comparison = compare_results(args.a, args.b, parse_model_names(args.models) if args.models else ())
    if args.out:
        for name, table in comparison.tables.items():
            Folder(args.out).write(f"comparison_{name}.csv", to_csv(table))
    print(comparison)
