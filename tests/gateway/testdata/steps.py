"""Steps for workflows, by their names."""

import os

import mitosis_fdk
import probe


def load(call):
    # Neither JSON nor pickle can hold a lambda.
    return {"input": call.json(), "squares": [n * n for n in range(100_000)], "double": lambda n: 2 * n, "path": ["load"]}


def part(call):
    data = call.upstream
    data["path"].append(f"part{call.index}")
    return {"sum": data["double"](sum(data["squares"][call.index::call.count])), "path": data["path"], "told": call.json()}


def again(call):
    return call.upstream["path"] + [f"again{call.index}"]


def total(call):
    return sum(result["sum"] for result in call.json()["part"])


def fail(call):
    if call.index == call.count - 1:
        raise ValueError("bad rule")


mitosis_fdk.serve({
    "load": load, "part": part, "again": again, "total": total, "fail": fail,
    "note": lambda call: {"of": call.json()},
    "input": lambda call: call.upstream["input"],
    "binary": lambda call: b"\xff",
    "crash": lambda call: os._exit(3),
    "hold": lambda call: probe.hold("step") or len(call.upstream["squares"]),
})
