"""The report's pictures, as SVG. Shape carries every meaning that colour does.

They hold no user's text: labels stay in the page, where they wrap and can be searched.
"""

import base64
import io
from collections.abc import Iterable, Sequence
from datetime import date

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.dates import DateFormatter, DayLocator, date2num
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from unify_spark.report import text
from unify_spark.report.text import Shown

INK, GREY = "#1c2430", "#8a93a0"
_COLOURS = {"better": "#0b6b3a", "worse": "#b3261e"}
_STYLE = {"svg.hashsalt": "unify-spark", "svg.fonttype": "none", "font.size": 9}


def scale_for(effects: Iterable[Shown | None]) -> tuple[float, float]:
    """Limits that hold zero and every interval."""
    points = [0.0, *(end for effect in effects if effect for end in effect[:3] if end is not None)]
    margin = 0.06 * (max(points) - min(points)) or 1
    return min(points) - margin, max(points) + margin


def interval_bar(effect: Shown, scale: tuple[float, float], verdict: str | None = None) -> str:
    """One line of a forest plot. The dot is filled when the interval excludes zero."""
    figure = Figure(figsize=(3, 0.25))
    colour = _COLOURS.get(verdict or "", INK)

    def draw(values: Sequence[float], heights: Sequence[float], **style: object) -> None:
        places = [(value - scale[0]) / (scale[1] - scale[0]) for value in values]
        figure.add_artist(Line2D(places, heights, **{"color": colour, **style}))  # type: ignore[arg-type]

    draw([0, 0], [0, 1], color=GREY, linewidth=1)
    edge = 0.02 * (scale[1] - scale[0])
    lower = scale[0] + edge if effect.lower is None else effect.lower
    upper = scale[1] - edge if effect.upper is None else effect.upper
    draw([lower, upper], [0.5, 0.5], linewidth=2)
    for end, is_open, marker in (
        (lower, effect.lower is None, "<"),
        (upper, effect.upper is None, ">"),
    ):
        if is_open:
            draw([end], [0.5], marker=marker, markersize=6)
    face = colour if text.excludes_zero(effect) else "white"
    draw([effect.value], [0.5], marker="o", markersize=7, markerfacecolor=face, markeredgewidth=1.5)
    return _data_uri(figure)


def night_by_night(days: Sequence[date], effects: Sequence[Shown]) -> str:
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(4.6, 1.9))
        axes = figure.add_axes((0.15, 0.15, 0.8, 0.81))
        places, (low, high) = date2num(list(days)), scale_for(effects)  # type: ignore[no-untyped-call]
        lower = [low if effect.lower is None else effect.lower for effect in effects]
        upper = [high if effect.upper is None else effect.upper for effect in effects]
        axes.fill_between(places, lower, upper, color="#d5dbe3", linewidth=0)
        axes.axhline(0, color=GREY, linewidth=1)
        axes.plot(places, [effect.value for effect in effects], "o-", color=INK, markersize=3)
        axes.set_ylim(low, high)
        _label_axes(axes, days, effects[0].is_relative)
        return _data_uri(figure)


def _label_axes(axes: Axes, days: Sequence[date], is_relative: bool) -> None:
    step = 1 + (days[-1] - days[0]).days // 5
    axes.xaxis.set_major_locator(DayLocator(interval=step))  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_formatter(DateFormatter("%b %d"))  # type: ignore[no-untyped-call]
    axes.yaxis.set_major_locator(MaxNLocator(4))
    factor, unit = (100, "%") if is_relative else (1, "")
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda v, _: f"{round(v * factor, 12) + 0:.4g}{unit}")
    )
    axes.spines[["top", "right"]].set_visible(False)


def _data_uri(figure: Figure) -> str:
    output = io.BytesIO()
    metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        figure.savefig(output, format="svg", transparent=True, metadata=metadata)
    drawing = output.getvalue()
    drawing = b" ".join(drawing[drawing.index(b"<svg") :].split())
    return "data:image/svg+xml;base64," + base64.b64encode(drawing).decode()
