"""Draws docs/figures/speedups.png from the results that run.py left."""

import json
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

HERE = Path(__file__).parent
SUITES = ("qbd", "chains", "fluid", "queues")


def main():
    records = [json.loads((HERE / "results" / f"{name}.json").read_text()) for name in SUITES]
    rows = [
        (row, f"C{colour}")
        for colour, record in enumerate(records)
        for row in record["rows"]
        if row["target"] and any(peer in row["against"] for peer in ("LINE", "BuTools"))
    ]
    figure = Figure(figsize=(8.5, 0.27 * len(rows) + 1.2), layout="constrained")
    axes, places = figure.subplots(), range(len(rows))
    values, targets = ([row[key] for row, _ in rows] for key in ("value", "target"))
    axes.barh(
        places, [value - 1 for value in values], left=1, color=[c for _, c in rows], alpha=0.7
    )
    axes.scatter(targets, places, marker="|", s=130, color="black", label="target", zorder=3)
    for place, value, target in zip(places, values, targets, strict=True):
        label = f"{value:,.0f}x" if value >= 10 else f"{value:.1f}x"
        axes.text(1.1 * max(value, target), place, label, va="center", fontsize=9)
    axes.set_yticks(places, [row["name"] for row, _ in rows], fontsize=9)
    axes.set(xscale="log", xlim=(1, 3 * max(values)), ylim=(len(rows) - 0.4, -0.6))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.set_xlabel("times as fast as LINE or BuTools, on one core")
    axes.legend(loc="lower right")
    figure.savefig(HERE.parent / "docs/figures/speedups.png", dpi=110)


if __name__ == "__main__":
    main()
