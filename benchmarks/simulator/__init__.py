"""Random panels whose true mean is known, and the definition of a visibly wrong forecast of one.

`draw(seed)` makes a panel, `panel.forecast_mean` has Nightcast forecast it, and `judge` compares a forecast
with the truth. benchmarks/simulated.py is the command.
"""

from .drawing import draw, mechanisms_of
from .judging import Verdict, judge
from .mechanisms import MECHANISMS
from .panel import GRIDS, Panel

__all__ = ["GRIDS", "MECHANISMS", "Panel", "Verdict", "draw", "judge", "mechanisms_of"]
