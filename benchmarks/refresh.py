"""Run the benchmarks, and write their tables and pictures into docs/benchmarks.md.

That page asks for the parts of a benchmark between `<!-- mixture losses -->` and `<!-- end -->`.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import sources

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
BLOCK = re.compile(
    r"^(<!-- (?!end)(\w+)([\w ]*) -->\n).*?^(?=<!-- end -->)", re.DOTALL | re.MULTILINE
)
ON_DATA = ("centered", "tradeoff", "paced", "sleeping", "mixture")
ON_DATA += ("few_models", "racing", "serving", "selection")
BENCHMARKS = (*ON_DATA, "confidence", "speed", "network", "slow_links")
WITH_PICTURES = ("centered", "tradeoff")


def output_of(name: str, parts: list[str], data: Path) -> str:
    command = [sys.executable, HERE / f"{name}.py", *([data] if name in ON_DATA else [])]
    command += ["--only", *parts] if parts else []
    command += ["--out", DOCS / "images"] if name in WITH_PICTURES else []
    return subprocess.check_output(command, text=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sources.add_arguments(parser)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    given = parser.parse_args()

    def refreshed(block: re.Match[str]) -> str:
        if block[2] not in given.only:
            return block[0]
        return f"{block[1]}\n{output_of(block[2], block[3].split(), given.data).strip()}\n\n"

    page = DOCS / "benchmarks.md"
    page.write_text(BLOCK.sub(refreshed, page.read_text("utf-8")), "utf-8")
    if "tradeoff" in given.only:
        output_of("tradeoff", ["sum"], given.data)


if __name__ == "__main__":
    main()
