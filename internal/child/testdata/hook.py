"""A hook that appends what it was told, and where it ran, to the file named second."""

import json
import os
import sys

name, log = sys.argv[1:]
state = json.load(sys.stdin)
with open("/proc/self/status") as file:
    status = [line.split() for line in file if line.startswith(("Uid", "CapEff", "Seccomp:", "SigBlk"))]
with open("/proc/self/cgroup") as file:
    cgroups = file.read().split()
seen = {
    "name": name,
    "state": state | {"pid": min(state.get("pid", 0), 2)},
    "cwd": os.getcwd(),
    "status": status,
    "cgroups": cgroups,
    "hostname": os.uname().nodename,
    "marker": os.environ.get("MARKER"),
    "runtimeNamespaces": [ns for ns in ("cgroup", "ipc", "mnt", "net", "pid", "uts") if os.readlink("/proc/self/ns/" + ns) in os.environ["NAMESPACES"]],
}
with open(log, "a") as file:
    print(json.dumps(seen, sort_keys=True), file=file)
