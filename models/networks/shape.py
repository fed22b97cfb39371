"""What every network is built from.

A network is a torch module made as `Network(shape, **settings)`, whose settings are keyword arguments with defaults.
`forward(context, features=None)` maps B×L×C values, and optionally B×L×K features of the same steps, to B×H×C.
These class attributes are optional:

- `search_space`: the values that tuning tries for each setting
- `learning_rate`: its default
- `mixed_precision`: whether training in bfloat16 pays on a CPU that has the instructions
- `capturable`: whether a GPU may replay its step as a CUDA graph, which runs no Python. Built-in networks need not say
- `feature_steps`: how many of the newest steps of features it needs, if not all L
- `training_share`: its share of the training time, where others have 1
- `cheap`: whether it can afford a long context, large batches and frequent validation
- `starts_large`: whether it needs a much longer budget, or more data, before growing pays (built-in networks only)
- `suggest(windows)`: settings that suit a panel with so many windows
- `suggest_on_base(context_length)`: those that suit a long context, on top of the base (built-in networks only)
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Shape:
    """The sizes of a network's input and output."""

    context_length: int
    horizon: int
    channels: int
    features: int = 0
