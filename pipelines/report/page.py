"""A task's template, rendered inside the shell. Every value is escaped."""

from pathlib import Path
from typing import Any

import jinja2

from ..core.config import Config
from ..core.panel import Panel
from ..core.run import Run
from ..ingest.survey import Survey
from ..tracking.store import ui_hint
from . import charts
from .periods import named_periods


def render_page(
    template: Path,
    run: Run[Config],
    survey: Survey,
    manifest: dict[str, Any],
    *,
    quality: list[str | None],
    attention: list[str],
    sample: Panel | None = None,
    **values: Any,
) -> str:
    """`template` extends shell.html. `quality` and `attention` are the sentences at the top of the page.

    The data's periods are read off `sample`.
    """
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, Path(__file__).parent]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["figure"] = _figure
    return environment.get_template(template.name).render(
        run=run,
        survey=survey,
        manifest=manifest,
        quality=quality,
        attention=attention,
        repairs=survey.repairs_made(),
        periods=named_periods(sample, survey.calendar) if sample is not None else None,
        mlflow=ui_hint(run.config),
        size=charts,
        **values,
    )


def _figure(value: object, digits: int = 3) -> str:
    if not isinstance(value, float):
        return "–" if value is None else str(value)[:200]
    if 0 < abs(value) < 0.01:
        return f"{value:.3g}"
    return f"{value:,.{digits if abs(value) < 1000 else 0}f}"
