"""One self-contained HTML page from sections. It loads nothing, and its policy forbids the browser to."""

import base64
import dataclasses
import importlib.util
import json
import zlib
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from forecasting import __version__
from forecasting.errors import RunError
from forecasting.report.blocks import Chart, Explorer, Roll, Section, Tile

_ASSETS = Path(__file__).with_name("assets")
_SHOWN_AT_FIRST = 4


@dataclasses.dataclass
class Page:
    """The answer at the top, then the sections.

    Attributes
    ----------
    kind : str
        What sort of page it is, such as ``Backtest``.
    answer, support : str
        The finding in a sentence, and what backs it.
    cautions : sequence of str
        What to bear in mind, shown before any table.
    models : sequence of str
        Every model that a chart may show, best first. The order gives their colours.
    """

    kind: str
    title: str
    subtitle: str
    answer: str
    support: str
    tiles: Sequence[Tile]
    conditions: Mapping[str, str]
    sections: Sequence[Section]
    cautions: Sequence[str] = ()
    models: Sequence[str] = ()

    def html(self) -> str:
        """The whole page. Users' text is escaped in the markup, and reaches the scripts only as data."""
        charts: list[Chart | Explorer | Roll] = []

        def register(chart: Chart | Explorer | Roll) -> int:
            charts.append(chart)
            return len(charts) - 1

        def data() -> Markup:
            causal = [name for name in self.models if "-lookahead" not in name]
            shown = (causal or self.models)[:_SHOWN_AT_FIRST]
            text = json.dumps(_plain({"models": self.models, "shown": shown, "charts": charts}))
            return Markup(packed(text.encode()))

        return _template().render(
            page=self,
            sections=[section for section in self.sections if section.panels],
            register=register,
            data=data,
            plotly=_plotly(),
            asset=_asset,
            version=__version__,
        )


def packed(content: bytes) -> str:
    """Bytes deflated and in base 64, as the page's `unpack` reads them."""
    return base64.b64encode(zlib.compress(content, 3)).decode()


def _plain(value: Any) -> Any:
    """`value` as JSON's types, with numbers cut to seven digits and null for those that are not finite."""
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.7g}") if value - value == 0 else None
    return value


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda view: type(view).__name__.lower()
    return environment.get_template("page.html")


@cache
def _asset(name: str) -> Markup:
    return Markup((_ASSETS / name).read_text(encoding="utf-8"))


@cache
def _plotly() -> Markup:
    """Plotly's JavaScript, from its installed package, which need not be imported for that."""
    found = importlib.util.find_spec("plotly")
    if found is None or found.origin is None:
        raise RunError("the report needs the package plotly. Install it, and run the command again.")
    return Markup(packed((Path(found.origin).with_name("package_data") / "plotly.min.js").read_bytes()))
