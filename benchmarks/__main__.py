"""`python -m benchmarks accuracy|speed [TOPIC ...]` measures topics and rewrites their pages in `docs/`."""

import inspect
import os
import platform
import re
import sys
from importlib import import_module
from pathlib import Path

import psutil

from testbed import ROOT, Figure

CPU_INFO = Path("/proc/cpuinfo")
HEADINGS = {
    "real": "On real measurements",
    "model": "Against an independent model or program",
    "simulation": "On our own simulation",
    "timing": "Time and memory",
}


def row(figure: Figure) -> str:
    limits = (("≥", figure.at_least), ("≤", figure.at_most))
    bar = ", ".join(f"{sign} {limit:g}" for sign, limit in limits if limit is not None)
    verdict = bar and ("met" if figure.met else "**missed**")
    return f"| {figure.what} | {f'{figure.value:.4g} {figure.unit}'.strip()} | {bar} | {verdict} |"


def hardware() -> str:
    names = re.findall(r"model name\s*: (.*)", CPU_INFO.read_text()) if CPU_INFO.exists() else []
    memory = psutil.virtual_memory().total / 2**30
    processor = names[0] if names else platform.machine()
    return f"{os.cpu_count()} cores ({processor}), {memory:.0f} GiB, {platform.system()}"


def page(kind: str, topic: str, method: str, figures: list[Figure]) -> str:
    lines = [f"# {method}", "", f"Written by `python -m benchmarks {kind} {topic}`."]
    if kind == "speed":
        lines[-1] += f" Hardware: {hardware()}."
    for evidence, heading in HEADINGS.items():
        if rows := [row(figure) for figure in figures if figure.evidence == evidence]:
            lines += ["", f"## {heading}", "", "| Figure | Measured | Bar | |", "|---|---|---|---|", *rows]
    return "\n".join(lines) + "\n"


def index(kind: str) -> str:
    """The overview of all topics' pages, with every figure that misses its bar."""
    topics, misses = [], []
    for path in sorted((ROOT / "docs" / kind).glob("*.md")):
        lines = path.read_text(encoding="utf-8").splitlines()
        link = f"[{lines[0].removeprefix('# ')}]({kind}/{path.name})"
        evidence = ", ".join(name for name, heading in HEADINGS.items() if f"## {heading}" in lines)
        missed = [line.split(" | ")[0].removeprefix("| ") for line in lines if line.endswith("**missed** |")]
        topics.append(
            f"| {link} | {evidence} | {sum(line.endswith('| met |') for line in lines)} | {len(missed)} |"
        )
        misses += [f"- {link}: {what}" for what in missed]
    table = ["| Topic | Evidence | Bars met | Missed |", "|---|---|---|---|", *topics]
    introduction = inspect.getdoc(import_module(f"benchmarks.{kind}"))
    return "\n".join([f"# {introduction}", "", *table, "", "## Missed", "", *(misses or ["None."])]) + "\n"


def main(kind: str, *topics: str) -> int:
    missed = 0
    for topic in topics or sorted(path.stem for path in (ROOT / "benchmarks" / kind).glob("[!_]*.py")):
        module = import_module(f"benchmarks.{kind}.{topic}")
        figures = []
        for figure in module.measure():
            print(topic, row(figure), flush=True)
            figures.append(figure)
        target = ROOT / "docs" / kind / f"{topic}.md"
        target.parent.mkdir(exist_ok=True)
        target.write_text(page(kind, topic, inspect.getdoc(module), figures), encoding="utf-8")
        missed += sum(not figure.met for figure in figures)
    (ROOT / "docs" / f"{kind}.md").write_text(index(kind), encoding="utf-8")
    print(f"{missed} figures miss their bar")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
