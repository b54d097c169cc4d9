"""``rollcast explain`` says what makes up a forecast, why it was off, and why it moved, and writes a page on that."""

import argparse

from rollcast import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_data_options(parser)
    parser.add_argument(
        "--origin",
        metavar="TIME",
        help="the start of the forecast, such as 2024-01-31 (default: the latest that is published, or else the "
        "first after the data)",
    )
    parser.add_argument(
        "--series",
        action="append",
        metavar="NAME",
        help="the series to explain; can be repeated (default: the only one, or the top of the hierarchy)",
    )
    parser.add_argument("--model", metavar="NAME", help="the model to explain (default: the study's first)")
    parser.add_argument(
        "--nightly",
        metavar="URI",
        help="the folder of the published forecasts, whose fits and weather are reused (default: runs/STUDY/nightly)",
    )
    parser.add_argument(
        "--out",
        metavar="URI",
        help="the folder for the page and the table (default: runs/STUDY/explanations)",
    )


def run(args: argparse.Namespace) -> None:
    """Print three sentences on each series, and write its page and its rows."""
    from forecasting.explaining.run import explain_forecasts
    from forecasting.files import safe_file_name
    from forecasting.report.explanation_page import render_explanation_page
    from forecasting.report.terminal import format_bullets, join_paragraphs, wrap_paragraph
    from forecasting.store.default_paths import default_backtest_folder, default_nightly_folder
    from forecasting.store.folder import Folder
    from forecasting.store.safe_csv import to_csv
    from forecasting.study.loading import load_study
    from forecasting.wording import make_printable

    study = load_study(**options.get_data_flags(args))
    folder = Folder(args.out or f"{default_backtest_folder(study.name)}/explanations")
    nightly_folder = Folder(args.nightly or default_nightly_folder(study.name))
    explanations = explain_forecasts(
        study, nightly_folder, args.origin, args.series or (), model=args.model, needs_one_series=True
    )
    for explanation in explanations:
        stem = f"{explanation.origin:%Y-%m-%dT%H%M}-{safe_file_name(f'{explanation.series}-{explanation.model}')}"
        folder.write(f"{stem}.csv", to_csv(explanation.rows))
        folder.write(f"{stem}.html", render_explanation_page(explanation).encode(errors="replace"))
        sentences = [
            explanation.describe_parts(),
            explanation.describe_error(),
            explanation.describe_change(),
        ]
        print(
            join_paragraphs(
                *map(wrap_paragraph, sentences),
                format_bullets(explanation.list_cautions()),
                make_printable(f"Page: {folder}/{stem}.html"),
            )
        )
