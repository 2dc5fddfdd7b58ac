"""Runs the suites named on the command line, or all. Prints a table, and writes JSON."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy loads

import dataclasses
import importlib
import json
import platform
import sys
from pathlib import Path

import skipfree

HERE = Path(__file__).parent


def duration(seconds):
    if seconds is None:
        return ""
    unit, factor = next(
        (u, f) for u, f in (("us", 1e6), ("ms", 1e3), ("s", 1)) if seconds * f < 1e3
    )
    return f"{seconds * factor:.3g} {unit}"


def line(row):
    target = "" if row.target is None else f"{'<=' if row.at_most else '>='} {row.target:g}"
    verdict = {True: "met", False: "MISSED", None: ""}[row.met]
    figure = f"{row.value:,.0f}" if row.value >= 100 else f"{row.value:.3g}"
    return (
        f"{row.name:<62}{figure:>8} {row.unit:<8}{target:<9}{verdict:<7}"
        f"{duration(row.ours):>9}{duration(row.peer):>9}  {row.against}"
    ).rstrip()


def processor():
    info = Path("/proc/cpuinfo")
    names = [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    return names[0].partition(":")[2].strip() if names else platform.processor()


def main(names):
    known = sorted(path.stem.removeprefix("suite_") for path in HERE.glob("suite_*.py"))
    if unknown := set(names) - set(known):
        sys.exit(f"no suite {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    config = {**skipfree.show_config("dicts"), "processor": processor()}
    print(f"{config['processor']}, {config['simd']}")
    print(f"{'':<62}{'figure':>8} {'':<8}{'target':<16}{'ours':>9}{'peer':>9}")
    (HERE / "results").mkdir(exist_ok=True)
    for name in names or known:
        print(f"\n[{name}]")
        rows = []
        for row in importlib.import_module(f"suite_{name}").run():
            print(line(row), flush=True)
            rows.append({**dataclasses.asdict(row), "met": row.met})
        record = json.dumps({"config": config, "rows": rows}, indent=1, default=float)
        (HERE / "results" / f"{name}.json").write_text(record + "\n")


if __name__ == "__main__":
    main(sys.argv[1:])
