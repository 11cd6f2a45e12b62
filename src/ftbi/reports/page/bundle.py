"""Puts a page's template, style, data and scripts into one file."""

import json
from functools import cache
from importlib import resources
from string import Template

from ...schemas.records import Json

_CHART_LIBRARY = "vendor/echarts-6.1.0.min.js"


@cache
def _asset(name: str) -> str:
    return resources.files("ftbi.reports").joinpath(f"assets/{name}").read_text("utf-8")


@cache
def _scripts(names: tuple[str, ...]) -> bytes:
    return "".join(f"<script>{_asset(n)}</script>\n" for n in (_CHART_LIBRARY, *names)).encode()


def bundle(template: str, scripts: tuple[str, ...], data: Json, **markup: str) -> bytes:
    """`markup` fills the template's other fields, and must be escaped already."""
    before, _, after = _asset(template).partition("$scripts\n")
    filled = Template(before).substitute(
        markup,
        style=_asset("page.css"),
        # With no "<" left, no name in the data can end its script element.
        data=json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    return b"".join((filled.encode(errors="replace"), _scripts(scripts), after.encode()))
