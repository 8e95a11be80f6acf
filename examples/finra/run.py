#!/usr/bin/python3
"""Deploys FINRA to a gateway on this machine, runs it, and removes it again.

Usage, as root: run.py [URL]
"""

import json
import os
import shutil
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
GATEWAY = sys.argv[1] if len(sys.argv) > 1 else "http://127.0.0.1:8080"


def ask(method: str, path: str, body: Any = None) -> Any:
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(GATEWAY + path, data, method=method)) as response:
            return json.loads(response.read() or "null")
    except urllib.error.HTTPError as error:
        sys.exit(f"{method} {path}: {error.read().decode()}")
    except OSError as error:
        sys.exit(f"{GATEWAY}: {error}; start `mitosis-fn serve`")


def make_bundle(bundle: Path) -> None:
    """It needs no image: its root holds the function, and borrows this machine's Python."""
    root = bundle / "rootfs"
    (root / "app").mkdir(parents=True)
    for source in HERE / "finra.py", HERE.parents[1] / "fdk/python/mitosis_fdk.py":
        shutil.copy(source, root / "app")
    for name in "lib", "lib64":
        (root / name).symlink_to("usr/" + name)
    (bundle / "config.json").write_text(json.dumps({
        "ociVersion": "1.2.0",
        "root": {"path": "rootfs"},
        "process": {"args": ["/usr/bin/python3", "/app/finra.py"], "cwd": "/", "user": {"uid": 1000, "gid": 1000}, "noNewPrivileges": True},
        "mounts": [
            {"destination": "/proc", "type": "proc", "source": "proc"},
            {"destination": "/dev", "type": "tmpfs", "source": "tmpfs", "options": ["mode=755"]},
            {"destination": "/usr", "type": "bind", "source": "/usr", "options": ["rbind", "ro"]},
        ],
        "linux": {"namespaces": [{"type": kind} for kind in ("pid", "mount", "network", "ipc", "uts")]},
    }))


def main() -> None:
    os.umask(0o022)
    with tempfile.TemporaryDirectory() as bundle:
        make_bundle(Path(bundle))
        app = ask("POST", "/v2/apps", {"name": "finra"})["id"]
        try:
            ask("POST", "/v2/fns", {"app_id": app, "name": "finra", "image": "bundle:" + bundle})
            ask("PUT", f"/v2/apps/{app}/workflows/audit", (HERE / "workflow.yaml").read_bytes())
            began = time.monotonic()
            print(json.dumps(ask("POST", "/w/finra/audit", {"portfolio": 7})))
            print(f"in {time.monotonic() - began:.2f} s")
        finally:
            ask("DELETE", f"/v2/apps/{app}")


if __name__ == "__main__":
    main()
