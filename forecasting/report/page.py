"""Render sections into one self-contained HTML page. It loads nothing, and its security policy forbids it to.

The reports of a backtest, of a live forecast and of a diagnosis each build a `Page`. The styles, the scripts, the data
and Plotly are all embedded in it, so it works offline and can be sent as one file.

The markup is the Jinja template `assets/page.html`. A `Section` holds panels, which are cards, and a panel holds views,
each of which is a table or a chart.
"""

import base64
import dataclasses
import importlib.util
import json
import math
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
from forecasting.report.blocks import Section, Tile, View

_ASSETS = Path(__file__).with_name("assets")
_MODELS_SHOWN_AT_FIRST = 4
"""Charts of many models start with only the best few, and the reader can switch the others on."""
_COMPRESSION_LEVEL = 3
"""A fast level of zlib, whose scale runs from 1 (fastest) to 9 (smallest)."""


@dataclasses.dataclass(kw_only=True)
class Page:
    """A page that opens with its conclusion, and goes on with its sections.

    Attributes
    ----------
    kind : str
        The sort of page, such as ``Backtest``.
    conclusion : str
        The main finding, in a sentence.
    evidence : str
        The sentences that back the conclusion.
    tiles : sequence of Tile
        The key figures, which are shown below those sentences.
    conditions : mapping
        Labelled values that say what was run, such as the horizon.
    cautions : sequence of str
        Warnings, which are shown before any table.
    models : sequence of str
        Every model that a chart may show, best first. The order gives them their colours.
    series : sequence of str
        The series that the reader can choose among, for all panels at once. The first is shown at the start.
    has_fetched_weather : bool
        Whether the page rests on weather from Open-Meteo, whose licence asks for a credit with a link.
    """

    kind: str
    title: str
    subtitle: str
    conclusion: str
    evidence: str = ""
    tiles: Sequence[Tile]
    conditions: Mapping[str, str]
    sections: Sequence[Section]
    cautions: Sequence[str] = ()
    models: Sequence[str] = ()
    series: Sequence[str] = ()
    has_fetched_weather: bool = False

    def render(self) -> str:
        """Return the page as HTML. Users' text is escaped in the markup, and reaches the scripts only as data."""
        # The template registers each view that a script draws, and embeds the data of them all at its end.
        scripted_views: list[View] = []

        def register_view(view: View) -> int:
            scripted_views.append(view)
            return len(scripted_views) - 1

        def encode_page_data() -> Markup:
            # A model named "-lookahead" reads future data on purpose, so it is shown at first only if there is no
            # other.
            causal_models = [model for model in self.models if "-lookahead" not in model]
            shown_models = (causal_models or self.models)[:_MODELS_SHOWN_AT_FIRST]
            # `startScriptedViews` in assets/page.js reads these keys.
            data = {"models": self.models, "shown": shown_models, "charts": scripted_views}
            return Markup(compress_to_base64(json.dumps(_to_json_types(data)).encode()))

        return _load_template().render(
            page=self,
            sections=[section for section in self.sections if section.panels],
            register_view=register_view,
            encode_page_data=encode_page_data,
            plotly=_load_plotly(),
            read_asset=_read_asset,
            version=__version__,
        )


def compress_to_base64(content: bytes) -> str:
    """Deflate `content` and encode it in Base64. `decompress` in `assets/charts.js` is the inverse."""
    return base64.b64encode(zlib.compress(content, _COMPRESSION_LEVEL)).decode()


def _to_json_types(value: Any) -> Any:
    """Convert `value` to the types of JSON. Dataclasses become dicts, and arrays become lists.

    Floats keep seven significant digits, which keeps the page small. JSON has no NaN or infinity, so they become None.
    """
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return value.tolist()
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.ndim == 1:
        return [_round_for_json(item) for item in value.tolist()]
    if isinstance(value, np.ndarray | np.generic | pd.Series | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_to_json_types(item) for item in value]
    if isinstance(value, float):
        return _round_for_json(value)
    return value


def _round_for_json(value: float) -> float | None:
    return float(f"{value:.7g}") if math.isfinite(value) else None


@cache
def _load_template() -> jinja2.Template:
    """Load `assets/page.html`, with escaping on and with an error for any name that it does not know."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_ASSETS),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["class_name"] = lambda view: type(view).__name__
    return environment.get_template("page.html")


@cache
def _read_asset(name: str) -> Markup:
    """Return a style sheet or a script from `assets/`, marked so that the template does not escape it."""
    return Markup((_ASSETS / name).read_text(encoding="utf-8"))


@cache
def _load_plotly() -> Markup:
    """Return Plotly's JavaScript, compressed. It is read from the installed package, without importing that."""
    spec = importlib.util.find_spec("plotly")
    if spec is None or spec.origin is None:
        raise RunError("the report needs the package plotly. Install it, and run the command again.")
    script = Path(spec.origin).with_name("package_data") / "plotly.min.js"
    return Markup(compress_to_base64(script.read_bytes()))
