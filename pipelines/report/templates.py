"""Templates that extend base.html: pages that hold their style and script, and in which every value is escaped."""

import base64
import hashlib
from datetime import datetime
from pathlib import Path

import jinja2
from markupsafe import Markup

from ..core.words import percent

HERE = Path(__file__).parent
STYLES = [HERE / "uplot" / "uPlot.min.css", HERE / "style.css"]
SCRIPTS = [HERE / "uplot" / "uPlot.iife.min.js", HERE / "charts.js"]


def templates_in(folder: Path, allowed: str = "") -> jinja2.Environment:
    """With the folder's own CSS and JavaScript. A browser runs no other script, and fetches only what is `allowed`."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([folder, HERE]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    style, script = (
        Markup("\n".join(file.read_text("utf-8") for file in [*shared, *sorted(folder.glob(pattern))]))
        for shared, pattern in ((STYLES, "*.css"), (SCRIPTS, "*.js"))
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'; {allowed}"
    environment.globals.update(style=style, script=script, policy=policy)
    environment.filters.update(figure=_figure, percent=lambda share: "–" if share is None else percent(share))
    return environment


def _figure(value: object, digits: int = 3) -> str:
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    if not isinstance(value, float):
        return "–" if value is None else str(value)[:200]
    if 0 < abs(value) < 0.01:
        return f"{value:.3g}"
    return f"{value:,.{digits if abs(value) < 1000 else 0}f}"
