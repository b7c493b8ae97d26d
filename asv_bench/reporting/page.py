"""Markdown, and the marked regions of the page."""

from __future__ import annotations

import platform
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import hpsmooth as hs
from hpsmooth._threads import processors

PACKAGES = "numpy scipy statsmodels piqp clarabel casadi simdkalman pykalman filterpy"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def figure(value: float) -> str:
    """Three digits, or all those before the point."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def span(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{figure(scale * seconds)} {unit}"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def hardware() -> str:
    processor, versions = platform.processor() or platform.machine(), []
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            processor = found[1]
    for name in PACKAGES.split():
        with suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return (
        f"Measured on {processor}, {processors()} logical processors, {platform.system()}, "
        f"with the `{hs.active_kernels()}` kernels.\n"
        f"Python {platform.python_version()}, {', '.join(versions)}."
    )


def fill(text: str, name: str, content: str) -> str:
    """Replace what stands between `<!-- begin name -->` and `<!-- end name -->`."""
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, _, rest = text.partition(begin)
    _, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"the page has no region from {begin} to {end}")
    return f"{before}{begin}\n\n{content}\n\n{end}{after}"
