"""`rollcast list`."""

import argparse
import tomllib


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(args: argparse.Namespace) -> None:
    from forecasting.models.registry import catalog
    from forecasting.study.loading import built_in

    studies = {name: tomllib.loads(path.read_text("utf-8"))["about"] for name, path in built_in().items()}
    models = {name: entry["about"] for name, entry in catalog().items()}
    twins = {name: models.pop(name) for name in list(models) if name.endswith("-lookahead")}
    sections = {
        "Studies": studies,
        "Models": models,
        "Look-ahead twins (for reproducing papers, never live)": twins,
    }
    print("\n\n".join(_section(title, rows) for title, rows in sections.items()))


def _section(title: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {name:{width}}  {about}" for name, about in rows.items())])
