"""Puts the results and the chart in the performance page."""

import subprocess
from pathlib import Path

from harness.setup import PYTHON, Setup

_BEGIN, _END = "<!-- results -->", "<!-- /results -->"


def split_page(docs: Path) -> tuple[str, str]:
    """The page's text before and after the results."""
    page = docs / "performance.md"
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    before, _, rest = text.partition(_BEGIN)
    _, end, after = rest.partition(_END)
    if not end:
        raise SystemExit(f"{page}: no place for the results; add the lines {_BEGIN} and {_END}")
    return before, after


def publish(tables: str, results: Path, docs: Path, setup: Setup) -> None:
    chart = docs / "images" / "performance.png"
    command = [PYTHON, "-P", "-m", "harness.chart", results, chart]
    subprocess.run(command, env=setup.environment, check=True)
    before, after = split_page(docs)
    page = f"{before}{_BEGIN}\n\n{tables}\n\n{_END}{after}"
    (docs / "performance.md").write_text(page, encoding="utf-8")
