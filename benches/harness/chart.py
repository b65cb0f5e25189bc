"""Draws a comparison as an SVG: a row for each server, a panel of bars for each figure."""

from collections.abc import Callable, Iterator, Mapping
from html import escape

from harness.report import figure
from harness.throughput import Contender, Figures

PANELS: list[tuple[str, str, int, Callable[[Figures], float]]] = [
    ("Requests per second", "more is better", 270, lambda figures: figures.rate),
    ("p99 latency, ms", "less is better", 160, lambda figures: figures.p99_ms),
    ("Peak memory, MiB", "less is better", 160, lambda figures: figures.peak_mib),
]
MARGIN, LABELS, HEAD, ROW, BAR, VALUE = 20, 240, 96, 44, 20, 68
OURS, THEIRS, INK, FAINT = "#0b62d6", "#a9b1ba", "#1f2328", "#59636e"


def draw(title: str, results: Mapping[Contender, Figures]) -> str:
    width = 2 * MARGIN + LABELS + sum(panel[2] for panel in PANELS)
    height = HEAD + ROW * len(results) + MARGIN // 2
    ranked = dict(sorted(results.items(), key=lambda row: -row[1].rate))
    lines = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}"'
        ' role="img" font-family="system-ui, sans-serif">',
        f"<title>{escape(title)}</title>",
        # Its own background keeps the chart legible on a dark page.
        f'<rect width="{width}" height="{height}" rx="6" fill="#fff"/>',
        text(MARGIN, 32, title, size=16, weight=600),
        *labels(ranked),
        *bars(ranked),
        "</svg>\n",
    ]
    return "\n".join(lines)


def labels(results: Mapping[Contender, Figures]) -> Iterator[str]:
    for row, contender in enumerate(results):
        top = HEAD + row * ROW
        yield text(MARGIN, top + 10, contender.label, weight=600)
        yield text(MARGIN, top + 26, f"skips {contender.skips}", size=11, colour=FAINT)


def bars(results: Mapping[Contender, Figures]) -> Iterator[str]:
    left = MARGIN + LABELS
    for heading, hint, width, value_of in PANELS:
        yield text(left, HEAD - 30, heading, weight=600)
        yield text(left, HEAD - 15, hint, size=11, colour=FAINT)
        largest = max(map(value_of, results.values()))
        for row, (contender, figures) in enumerate(results.items()):
            top, value = HEAD + row * ROW + 2, value_of(figures)
            length = max(1, round(value / largest * (width - VALUE)))
            colour = OURS if contender.peer in ("sidecar", "uncached") else THEIRS
            yield f'<rect x="{left}" y="{top}" width="{length}" height="{BAR}" fill="{colour}"/>'
            yield text(left + length + 6, top + 15, figure(value))
        left += width


def text(x: int, y: int, words: str, size: int = 13, weight: int = 400, colour: str = INK) -> str:
    style = f'font-size="{size}" font-weight="{weight}" fill="{colour}"'
    return f'<text x="{x}" y="{y}" {style}>{escape(words)}</text>'
