"""Writes results between the <!-- bench:NAME --> markers in docs/performance.md."""

from collections.abc import Mapping

from harness.lab import BenchError
from harness.options import ROOT

PAGE = ROOT / "docs/performance.md"
CHART = ROOT / "docs/performance.svg"


def filled(text: str, blocks: Mapping[str, str]) -> str:
    for name, block in blocks.items():
        opening, closing = f"<!-- bench:{name} -->", f"<!-- /bench:{name} -->"
        before, _, rest = text.partition(opening)
        _, closed, after = rest.partition(closing)
        if not closed or text.count(opening) != 1:
            raise BenchError(f"{PAGE.name} needs {opening} once, and {closing} after it")
        text = f"{before}{opening}\n\n{block}\n\n{closing}{after}"
    return text


def with_blocks(blocks: Mapping[str, str]) -> str:
    return filled(PAGE.read_text() if PAGE.exists() else "", blocks)
