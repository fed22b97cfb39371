"""Line charts as coordinates, which the template draws as SVG. A plotting library takes longer to import."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

WIDTH, HEIGHT = 480, 170
LEFT, BOTTOM, TOP = 58, 20, 8


@dataclass(frozen=True)
class Chart:
    title: str
    note: str
    lines: dict[str, str]  # SVG paths by style
    band: str
    y_ticks: list[tuple[float, str]]
    x_ticks: list[tuple[float, str]]


def chart(
    title: str,
    note: str,
    lines: dict[str, Sequence[float | None] | np.ndarray],
    labels: dict[int, str],
    band: tuple[np.ndarray, np.ndarray] | None = None,
    from_zero: bool = False,
) -> Chart:
    """All lines are of one length, with NaN for gaps. `labels` names some of their places."""
    rows = np.array([*lines.values(), *(band or ())], float)
    finite = rows[np.isfinite(rows)]
    ticks = _ticks(0 if from_zero or not finite.size else finite.min(), finite.max() if finite.size else 1)
    xs = np.linspace(LEFT, WIDTH - 4, rows.shape[1])

    def height(values: np.ndarray) -> np.ndarray:
        return HEIGHT - BOTTOM - (values - ticks[0]) / (ticks[-1] - ticks[0]) * (HEIGHT - BOTTOM - TOP)

    ys = height(rows)
    shaded = np.flatnonzero(np.isfinite(ys[-1]))
    return Chart(
        title,
        note,
        lines={style: _path(xs, y) for style, y in zip(lines, ys, strict=False)},
        band=_path(xs[np.r_[shaded, shaded[::-1]]], np.r_[ys[-2, shaded], ys[-1, shaded[::-1]]]) if band else "",
        y_ticks=[(round(y, 1), _short(tick)) for y, tick in zip(height(ticks), ticks, strict=True)],
        x_ticks=[(round(xs[place], 1), label) for place, label in labels.items()],
    )


def _path(xs: np.ndarray, ys: np.ndarray) -> str:
    """Each stretch begins with a stroke of no length, so that a lone point shows as a dot."""
    present = np.isfinite(ys)
    begins = present & ~np.r_[False, present[:-1]]
    return "".join(
        f"M{x:.1f} {y:.1f}h0" if begin else f"L{x:.1f} {y:.1f}"
        for x, y, begin in zip(xs[present], ys[present], begins[present], strict=True)
    )


def _ticks(low: float, high: float) -> np.ndarray:
    """A few round values that span low to high."""
    rough = (high - low) / 3 if high - low > 1e-12 * abs(high) else abs(high) / 10 or 1
    power = 10 ** np.floor(np.log10(rough))
    gap = power * next(multiple for multiple in (1, 2, 5, 10) if multiple * power >= rough * 0.999)
    first = np.floor(low / gap)
    return np.arange(first, max(np.ceil(high / gap), first + 1) + 1) * gap


def _short(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e4, "k")):
        if abs(value) >= size:
            return f"{value / (1e3 if suffix == 'k' else size):.5g}{suffix}"
    return f"{value + 0:.5g}"
