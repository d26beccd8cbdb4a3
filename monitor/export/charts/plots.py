"""Draws SVG charts with pygal. They need no network or script, and follow light or dark mode.

A chart can be saved as a file, or put inline in a page. pygal is imported on first use.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

Point = tuple[float, float]

_WIDTH, _LINES_HEIGHT, _BARS_HEIGHT = 900, 430, 380
_PANEL_WIDTH, _PANEL_HEIGHT = 440, 260
_LEGEND_COLUMNS = 6
_FONT = "system-ui, 'Segoe UI', Helvetica, Arial, 'DejaVu Sans', sans-serif"
# Background, text, labels and grid, then the series: hues that colour-blind readers can tell apart.
_LIGHT = "#ffffff #1f2328 #59636e #e4e7eb #0072b2 #8c959f #e69f00 #cc79a7 #d55e00 #009e73"
_DARK = "#0d1117 #e6edf3 #9ba4ae #262c36 #56b4e9 #7d8590 #f0b429 #e08fbd #f0703a #2fbf8f"
_NOT_XML = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


class Chart(NamedTuple):
    """A `panel`, with what the macro `figure` needs for its legend and caption."""

    svg: str
    series: Sequence[str]
    caption: str
    styles: Mapping[str, str] = {}  # as for `panel`


def lines(title: str, series: Mapping[str, Sequence[Point]], *, x_title: str, y_title: str) -> str:
    """A line for each series, over an axis that includes 0. The first series stands out."""
    points = [point for data in series.values() for point in data] or [(0, 0)]
    xs, ys = zip(*points, strict=True)
    chart = _new_chart(
        "XY",
        title,
        _LINES_HEIGHT,
        len(series),
        x_title=_xml_safe(x_title),
        y_title=_xml_safe(y_title),
    )
    chart.show_dots = False
    chart.x_labels = [x for x in _ticks(min(xs), max(xs)) if min(xs) <= x <= max(xs)]
    chart.y_labels = _ticks(min(0, *ys), max(0, *ys))
    for name, data in series.items():
        chart.add(_xml_safe(name), list(data))
    return str(chart.render())


def bars(
    title: str, groups: Sequence[str], series: Mapping[str, Sequence[float]], *, y_title: str
) -> str:
    """For each group, a bar from each series. Colours go by position, as in `lines`."""
    values = [value for data in series.values() for value in data]
    chart = _new_chart("Bar", title, _BARS_HEIGHT, len(series), y_title=_xml_safe(y_title))
    chart.x_labels = [_xml_safe(group) for group in groups]
    chart.truncate_label = max(6, 100 // max(1, len(groups)))
    chart.y_labels = _ticks(min([0, *values]), max([0, *values]))
    for name, data in series.items():
        chart.add(_xml_safe(name), list(data))
    return str(chart.render())


def panel(
    title: str,
    series: Mapping[str, Sequence[Point]],
    *,
    x_title: str,
    x_labels: Mapping[float, str] | None = None,
    y_format: Callable[[float], str] | None = None,
    y_ceiling: float | None = None,
    y_reach: float = 5,
    styles: Mapping[str, str] | None = None,
) -> str:
    """Like `lines`, but legible on a phone, and styled by the page's `stylesheet()`.

    It has no legend: the page draws one in HTML, where it can wrap. Series N has the CSS class
    `color-N`, plus the class that `styles` gives for its name. The y axis includes 0 and
    `y_reach`; with `y_ceiling`, it runs from the lowest value up to that instead.
    """
    xs, ys = zip(*[point for data in series.values() for point in data] or [(0, 0)], strict=True)
    chart = _new_chart("XY", title, _PANEL_HEIGHT, len(series), x_title=_xml_safe(x_title))
    chart.width, chart.explicit_size, chart.css = _PANEL_WIDTH, False, []
    chart.margin, chart.margin_right, chart.margin_bottom = 4, 24, 12
    chart.show_dots, chart.show_legend = False, False
    chart.truncate_label = -1
    x_labels = x_labels or {x: _format_tick(x) for x in _ticks(min(xs), max(xs))}
    inside = {x: label for x, label in x_labels.items() if min(xs) <= x <= max(xs)}
    chart.x_labels = [{"value": x, "label": label} for x, label in inside.items()]
    if y_ceiling is None:
        ticks = _ticks(min(0, *ys), max(y_reach, *ys))
    else:
        ticks = [y_ceiling - drop for drop in reversed(_ticks(0, y_ceiling - min(ys)))]
    chart.y_labels = [{"value": y, "label": (y_format or _format_tick)(y)} for y in ticks]
    for name, data in series.items():
        chart.add(_xml_safe(name), list(data))
    classes = {f"serie-{n}": (styles or {}).get(name) for n, name in enumerate(series)}
    chart.add_xml_filter(partial(_use_page_styles, classes))
    return str(chart.render())


def stack(*charts: str) -> str:
    """One SVG with these charts below each other."""
    top, parts = 0, []
    for chart in charts:
        parts.append(f'<g transform="translate(0 {top})">{chart}</g>')
        top += int(re.findall(r'viewBox="0 0 \d+ (\d+)"', chart)[0])
    size = f'viewBox="0 0 {_WIDTH} {top}" width="{_WIDTH}" height="{top}"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {size}>{"".join(parts)}</svg>\n'


def _new_chart(kind: str, title: str, height: int, count: int, **settings: Any) -> Any:
    import pygal
    from pygal.style import Style

    sizes = dict(title_font_size=16, legend_font_size=13, label_font_size=12)
    chart = getattr(pygal, kind)(
        title=_xml_safe(title),
        width=_WIDTH,
        height=height,
        explicit_size=True,
        style=Style(font_family=_FONT, major_label_font_size=12, **sizes),
        css=[f"inline:{stylesheet()}"],
        classes=["rejuv-plot"],
        js=[],
        disable_xml_declaration=True,
        legend_at_bottom=True,
        legend_at_bottom_columns=min(max(1, count), _LEGEND_COLUMNS),
        truncate_legend=18,
        margin=24,
        margin_bottom=40,
        legend_box_size=11,
        value_formatter=_format_tick,
        x_value_formatter=_format_tick,
        **settings,
    )
    chart.add_xml_filter(_strip_script)
    return chart


def _strip_script(root: Any) -> Any:
    """Removes pygal's script, the data that only it reads, and the comments."""
    for parent in list(root.iter()):
        for child in list(parent):
            if not isinstance(child.tag, str) or child.tag in ("script", "desc"):
                parent.remove(child)
    root.set("role", "img")
    return root


def _use_page_styles(classes: Mapping[str, str | None], root: Any) -> Any:
    """Removes inline styles, which the page's Content-Security-Policy forbids.

    A group whose class is a key of `classes` also gets the value as a class.
    """
    for definitions in root.iter("defs"):
        definitions.clear()
    for group in root.iter("g"):
        group.attrib.pop("style", None)
        own = group.get("class", "").split()
        if added := [extra for name in own if (extra := classes.get(name))]:
            group.set("class", " ".join(own + added))
    return root


def stylesheet() -> str:
    """The CSS of all charts. A page that shows a `panel` includes it once."""

    def scoped(*rules: str) -> str:
        return "".join(f".rejuv-plot {rule}" for rule in rules)

    def theme(colours: str) -> str:
        background, text, label, grid, *series = colours.split()
        return scoped(
            f".background{{fill:{background}}}",
            f"text{{fill:{label}}}",
            f".plot_title{{fill:{text}}}",
            f".legend text{{fill:{text}}}",
            f".axis .line{{stroke:{grid}}}",
            *(f".color-{n}{{fill:{c};stroke:{c}}}" for n, c in enumerate(series)),
        )

    layout = scoped(
        "text{stroke:none}",
        ".title{text-anchor:middle;font-size:13px!important}",
        ".title.plot_title{font-size:16px!important;font-weight:600}",
        ".axis.x text{text-anchor:middle}",
        ".axis.y text{text-anchor:end}",
        ".axis.x .line{display:none}",
        ".line{fill:none}",
        ".series .line{stroke-width:1.75;stroke-linejoin:round}",
        ".serie-0 .line{stroke-width:3}",
        "rect{stroke:none}",
        ".tooltip{display:none}",
    )
    return f"{theme(_LIGHT)}{layout}@media (prefers-color-scheme:dark){{{theme(_DARK)}}}"


def round_step(least: float) -> float:
    """The smallest step that is 1, 2 or 5 times a power of ten, and at least this long."""
    power: float = 10 ** math.floor(math.log10(least))
    return next(m * power for m in (1, 2, 5, 10) if m * power >= least)


def _ticks(low: float, high: float) -> list[float]:
    """Round numbers, at most eight, that span the range."""
    step = round_step(((high - low) or 1) / 6)
    first = math.floor(low / step)
    return [n * step for n in range(first, max(first + 1, math.ceil(high / step)) + 1)]


def _format_tick(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _xml_safe(text: str) -> str:
    """Replaces the characters that XML cannot hold. The serialiser escapes the rest."""
    return _NOT_XML.sub("\ufffd", text)
