"""Measure the figures of docs/performance.md, print them as Markdown and put them in the page.

    python asv_bench/report.py                   every part
    python asv_bench/report.py peers scaling     only these

A wrong answer or a failed solve stops it. A missed target is reported, and is not an error.
"""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

from reporting import calls, comparisons, figures, growth, page
from threadpoolctl import threadpool_limits

PAGE = Path(__file__).resolve().parent.parent / "docs" / "performance.md"
PARTS = {
    "peers": comparisons.peers,
    "avx2": comparisons.avx2,
    "figures": figures.figures,
    "cliffs": growth.cliffs,
    "scaling": growth.scaling,
    "overhead": calls.overhead,
    "workers": calls.workers,
    "two-filter": calls.two_filter,
    "threads": calls.threads,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument(
        "--page", type=Path, default=PAGE, help="a copy of the page to fill instead"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the simulated problems")
    parser.add_argument(
        "--effort", type=float, default=1.0, help="scales the time spent; 0 times each call once"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.parts if name not in PARTS]:
        parser.error(f"there is no part {unknown[0]!r}; choose from {', '.join(PARTS)}")
    if not options.page.is_file():
        parser.error(f"there is no page {options.page}")

    hardware = page.hardware()
    print(hardware, flush=True)
    for name in options.parts or PARTS:
        start = time.perf_counter()
        with threadpool_limits(1):
            content = PARTS[name](options)
        print(f"\n## {name}\n\n{content}", flush=True)
        print(f"({name} took {time.perf_counter() - start:.0f} s)", file=sys.stderr)
        text = page.fill(options.page.read_text(encoding="utf-8"), "hardware", hardware)
        options.page.write_text(page.fill(text, name, content), encoding="utf-8")


if __name__ == "__main__":
    main()
