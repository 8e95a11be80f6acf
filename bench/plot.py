#!/usr/bin/python3
"""Usage: plot.py BENCH.JSON DIRECTORY

Draws those of startup.svg, workloads.svg, growth.svg and spikes.svg that a report has the measures for.
"""

import json
import os
import sys
from collections import Counter
from typing import Any, Dict, List

import matplotlib
from matplotlib.figure import Figure

Rows = List[Dict[str, Any]]

ORANGE, BLUE, GREEN, GREY = "#d55e00", "#0072b2", "#009e73", "#777777"
STARTS = {"cache": ("cold starts, kept alive", ORANGE), "fork": ("forks", BLUE)}
WAYS = {
    "cold runc": (GREY, "s"), "CRIU": (ORANGE, "s"), "CRIU, lazy pages": (ORANGE, "x"), "os.fork()": (GREEN, "D"),
    "runm, new node": (BLUE, "^"), "runm, no spare": (BLUE, "+"), "runm": (BLUE, "o"),
}


def by_way(panel: Any, rows: Rows, value: Any) -> None:
    """Gives each workload a line, with a mark for each way."""
    cells = [{cell["way"]: cell for cell in row["cells"]} for row in rows]
    for way, (colour, marker) in WAYS.items():
        panel.plot([value(ways[way], ways) for ways in cells], range(len(rows)), marker, color=colour, label=way)
    panel.set_yticks(range(len(rows)), [row["measure"] for row in rows])
    panel.set_ylim(len(rows) - 0.5, -0.5)
    panel.set_xscale("log")
    panel.grid(alpha=0.3)


def startup(rows: Rows) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    panel = figure.subplots()
    by_way(panel, rows, lambda cell, _: cell["startMillis"]["median"])
    panel.set_xlabel("milliseconds to the first output")
    panel.xaxis.set_major_formatter("{x:g}")
    panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def workloads(rows: Rows) -> Figure:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    execution, total = figure.subplots(1, 2, sharey=True)
    by_way(execution, rows, lambda cell, ways: cell["executionMillis"]["median"] / ways["warm container"]["executionMillis"]["median"])
    by_way(total, rows, lambda cell, _: cell["startMillis"]["median"] + cell["executionMillis"]["median"])
    execution.set_xlabel("execution, over a warm container's")
    total.set_xlabel("milliseconds to the end of the call")
    for panel in execution, total:
        panel.xaxis.set_major_formatter("{x:g}")
    total.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def growth(rows: Rows) -> Figure:
    measures = list(dict.fromkeys(row["measure"] for row in rows))
    figure = Figure(figsize=(2.3 * len(measures), 2.4), layout="constrained")
    panels = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    for measure, panel in zip(measures, panels):
        points = [(row["size"], row["runm"]["median"]) for row in rows if row["measure"] == measure]
        panel.semilogx(*zip(*points), "o-", color=BLUE)
        panel.set_xlabel(measure.removeprefix("grow-").replace("heap", "heap, MiB"))
        panel.xaxis.set_major_formatter("{x:g}")
    panels[0].set_ylabel("start-up, ms")
    panels[0].set_ylim(bottom=0)
    return figure


def spikes(rows: Rows) -> Figure:
    """Draws the first spike of each function."""
    figure = Figure(figsize=(4.5 * len(rows), 6), layout="constrained")
    panels = figure.subplots(3, len(rows), sharex=True, sharey="row", squeeze=False)
    for row, (load, latency, memory) in zip(rows, panels.T):
        lines = [line for line in row["timelines"] if line["spike"] == 0]
        calls = Counter(int(at) for at, _ in lines[0]["latencyMillis"])
        load.stairs([calls[second] for second in range(max(calls) + 2)], color="gray", fill=True)
        load.set_title(row["name"].partition(":")[0])
        for line in lines:
            label, colour = STARTS[line["start"]]
            latency.semilogy(*zip(*line["latencyMillis"]), ".", markersize=2.5, color=colour)
            memory.plot(*zip(*line["memoryMiB"]), color=colour, label=label)
        memory.set_xlabel("seconds")
    for panel, name in zip(panels[:, 0], ("calls a second", "latency, ms", "memory, MiB")):
        panel.set_ylabel(name)
    panels[2, 0].set_ylim(bottom=0)
    panels[2, 0].legend(frameon=False)
    return figure


def main(report: str, directory: str) -> None:
    with open(report) as file:
        rows = json.load(file)["rows"] or []
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "runm"})
    for draw, needs in (startup, "cells"), (workloads, "cells"), (growth, "size"), (spikes, "timelines"):
        if chosen := [row for row in rows if needs in row]:
            out = os.path.join(directory, draw.__name__ + ".svg")
            draw(chosen).savefig(out, metadata={"Date": None})
            print("Plotted", out)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*sys.argv[1:])
