"""Everything that is settled before training starts: the schema, the held-out stretch, and a course per network."""

from dataclasses import dataclass, replace
from typing import Any

from nightcast.models.registry import LOCAL
from nightcast.pipelines.config import Config
from nightcast.pipelines.forecasting.forecaster import Forecaster
from nightcast.pipelines.forecasting.member import BASELINE, Member
from nightcast.pipelines.forecasting.schema import Schema
from nightcast.pipelines.ingest.survey import Survey
from nightcast.pipelines.panel import Panel
from nightcast.pipelines.training.defaults import Course, backtest_offsets, local_member, plan_course

WARM_EFFORT = 0.3  # of the steps, the learning rate and the time, for a network that starts from the champion's weights

Settings = dict[str, dict[str, Any]]  # by model


@dataclass(frozen=True)
class Syllabus:
    config: Config
    survey: Survey
    sample: Panel
    schema: Schema
    offsets: list[int]  # of the backtest origins, oldest first
    courses: list[Course]
    local_members: dict[str, Member]  # always with the baseline

    @property
    def warm(self) -> list[str]:
        return [course.member.name for course in self.courses if course.member.weights]

    @property
    def effort(self) -> float:
        """The share of a first night's training time that tonight needs."""
        shares = [course.share for course in self.courses]
        cold = [course.share / (WARM_EFFORT if course.member.weights else 1) for course in self.courses]
        return sum(shares) / sum(cold) if shares else 0.0


def plan_syllabus(
    config: Config, survey: Survey, sample: Panel, tuned: Settings | None = None, champion: Forecaster | None = None
) -> Syllabus:
    calendar = survey.calendar
    offsets = backtest_offsets(sample, config.horizon)
    schema = Schema.learn(sample.rewind(offsets[0], 0), config, survey)
    courses = [
        plan_course(
            name,
            (tuned or {}).get(name, {}) | config.settings.get(name, {}),
            sample,
            survey.series,
            config.horizon,
            calendar,
        )
        for name in config.models
        if name not in LOCAL
    ]
    if (
        champion
        and not champion.schema.mismatch(config, survey)
        and champion.schema.covers(schema)
        and champion.unseen_steps(config, survey) >= offsets[0]
    ):
        schema = replace(champion.schema, calendar=calendar)
        courses = [_warmed(course, champion) for course in courses]
    local = {name: local_member(name, config, calendar) for name in [*config.models, BASELINE] if name in LOCAL}
    return Syllabus(config, survey, sample, schema, offsets, courses, local)


def _warmed(course: Course, champion: Forecaster) -> Course:
    """From the weights that the champion had before it learnt its newest rows, which tonight's backtest will use."""
    name = course.member.name
    if champion.members.get(name) != course.member:
        return course
    return replace(
        course,
        member=replace(course.member, weights=champion.held_out_weights[name]),
        steps=max(1, round(course.steps * WARM_EFFORT)),
        learning_rate=course.learning_rate * WARM_EFFORT,
        share=course.share * WARM_EFFORT,
    )
