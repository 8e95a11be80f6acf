#!/usr/bin/python3
"""Usage: plot.py BENCH.JSON OUT.SVG

Draws the first spike of each function in a report, if it has any.
"""

import json
import sys
from collections import Counter
from typing import Any, Dict, List

import matplotlib
from matplotlib.figure import Figure

WAYS = {"cache": ("cold starts, kept alive", "#d55e00"), "fork": ("forks", "#0072b2")}


def draw(rows: List[Dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(4.5 * len(rows), 6), layout="constrained")
    panels = figure.subplots(3, len(rows), sharex=True, sharey="row", squeeze=False)
    for row, (load, latency, memory) in zip(rows, panels.T):
        lines = [line for line in row["timelines"] if line["spike"] == 0]
        calls = Counter(int(at) for at, _ in lines[0]["latencyMillis"])
        load.stairs([calls[second] for second in range(max(calls) + 2)], color="gray", fill=True)
        load.set_title(row["name"].partition(":")[0])
        for line in lines:
            label, colour = WAYS[line["start"]]
            latency.semilogy(*zip(*line["latencyMillis"]), ".", markersize=2.5, color=colour)
            memory.plot(*zip(*line["memoryMiB"]), color=colour, label=label)
        memory.set_xlabel("seconds")
    for panel, name in zip(panels[:, 0], ("calls a second", "latency, ms", "memory, MiB")):
        panel.set_ylabel(name)
    panels[2, 0].set_ylim(bottom=0)
    panels[2, 0].legend(frameon=False)
    return figure


def main(report: str, out: str) -> None:
    with open(report) as file:
        rows = [row for row in json.load(file)["rows"] or [] if "timelines" in row]
    if rows:
        matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "runm"})
        draw(rows).savefig(out, metadata={"Date": None})
        print("The spikes are plotted in", out)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
