"""A task's template, rendered inside the shell."""

from pathlib import Path
from typing import Any

from ..core.config import Config
from ..core.panel import Panel
from ..core.run import Run, started_at
from ..core.words import moment
from ..ingest.survey import Survey
from ..tracking.store import ui_hint
from .period_names import named_periods
from .templates import templates_in


def render_page(
    template: Path,
    run: Run[Config],
    survey: Survey,
    manifest: dict[str, Any],
    *,
    made: list[str],
    quality: list[str | None],
    attention: list[str],
    repairs: dict[str, int],
    sample: Panel | None = None,
    **values: Any,
) -> str:
    """`template` extends shell.html. `made`, `quality` and `attention` are the sentences at the top of the page.

    The data's periods are read off `sample`.
    """
    page = templates_in(template.parent).get_template(template.name)
    return page.render(
        run=run,
        began=moment(started_at(run.id)),
        survey=survey,
        manifest=manifest,
        made=made,
        quality=quality,
        attention=attention,
        repairs=repairs,
        periods=named_periods(sample, survey.calendar) if sample is not None else None,
        mlflow=ui_hint(run.config),
        **values,
    )
