"""The settings that tuning may try for a network."""

from typing import Any

import ray.tune

from nightcast.pipelines.config import Config, Range
from nightcast.pipelines.forecasting.network import network_class
from nightcast.pipelines.training.defaults import Course

Space = dict[str, Range | list[Any]]


def space_of(course: Course, config: Config) -> Space:
    """The user's, or the model's own around its defaults. What `settings` fixes is not searched."""
    name, defaults = course.member.name, course.parameters()
    if name in config.tune.space:
        return config.tune.space[name]
    context = course.member.context_length
    space: Space = {
        "learning_rate": Range(low=course.learning_rate / 4, high=course.learning_rate * 4, log=True),
        "context_length": sorted({max(8, context // 16 * 8), context, context * 3 // 16 * 8}),
    }
    for key, values in getattr(network_class(name), "search_space", {}).items():
        space[key] = values if defaults[key] in values else [*values, defaults[key]]
    return {key: values for key, values in space.items() if key not in config.settings.get(name, {})}


def tune_domain(values: Range | list[Any]) -> Any:
    if isinstance(values, list):
        return ray.tune.choice(values)
    if isinstance(values.low, int) and isinstance(values.high, int):
        return (ray.tune.lograndint if values.log else ray.tune.randint)(values.low, values.high + 1)
    return (ray.tune.loguniform if values.log else ray.tune.uniform)(values.low, values.high)


def holds(values: Range | list[Any], value: Any) -> bool:
    return value in values if isinstance(values, list) else values.low <= value <= values.high
