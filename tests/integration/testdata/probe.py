#!/usr/bin/python3
"""Prints this process's confinement as one line of JSON.

It does so for each line on stdin, or once with --once. Two containers of one
bundle print the same, but for "namespaces", which holds their identities.
"""

import ctypes
import errno
import json
import os
import resource
import stat
import sys
from collections.abc import Callable

STATUS = (
    "Umask Uid Gid Groups CapInh CapPrm CapEff CapBnd CapAmb NoNewPrivs "
    "Seccomp Seccomp_filters Cpus_allowed_list Mems_allowed_list"
).split()
SYSCTLS = "kernel/domainname kernel/shmmni net/ipv4/ip_forward net/ipv4/ping_group_range".split()
WRITES = "/ /dev /dev/shm /etc /sys/firmware /sys/fs/cgroup /tmp /usr".split()
READS = "/proc/kcore /proc/keys /proc/timer_list /proc/interrupts".split()

SYS_KEYCTL, KEYCTL_DESCRIBE, SESSION_KEYRING = 250, 6, -3
# Calls that change nothing with these arguments. A filter shows in their errors.
CALLS = {
    "unshare": (272, 0),
    "personality": (135, 0xFFFFFFFF),
    "add_key": (248, 0, 0, 0, 0, 0),
    "clone3": (435, 0, 0),
    "io_uring_setup": (425, 0, 0),
    "userfaultfd": (323, -1),
    "unknown": (1000,),
}
libc = ctypes.CDLL(None, use_errno=True)


def attempt(action: Callable[..., object], *args: object) -> object:
    try:
        return action(*args)
    except OSError as error:
        return errno.errorcode[error.errno]


def read(path: str) -> str:
    with open(path) as file:
        return file.read().strip()


def call(*args: object) -> str:
    words = [ctypes.c_long(arg) if isinstance(arg, int) else arg for arg in args]
    return "ok" if libc.syscall(*words) >= 0 else errno.errorcode[ctypes.get_errno()]


def status() -> dict[str, str]:
    fields = dict(line.split(":", 1) for line in read("/proc/self/status").splitlines())
    return {name: " ".join(fields[name].split()) for name in STATUS}


def mounts() -> list[str]:
    """Lists the mounts without their ids, or the name of the container's cgroup."""
    own = {line.split(":", 2)[2] for line in read("/proc/self/cgroup").splitlines()}
    found = []
    for line in read("/proc/self/mountinfo").splitlines():
        before, after = line.split(" - ")
        root, point, options, *peers = before.split()[3:]
        if after.startswith("cgroup") and root != "/" and root in own:
            root = "(own)"
        found.append(" ".join([point, root, options, *(peer.split(":")[0] for peer in peers), after]))
    return found


def can_open(path: str, flags: int) -> str:
    os.close(os.open(path, flags | os.O_NONBLOCK | os.O_NOCTTY))
    return "ok"


def describe(path: str) -> str:
    info = os.lstat(path)
    text = f"{stat.filemode(info.st_mode)} {info.st_uid}:{info.st_gid}"
    if stat.S_ISLNK(info.st_mode):
        return f"{text} {os.readlink(path)}"
    if stat.S_ISCHR(info.st_mode) or stat.S_ISBLK(info.st_mode):
        return f"{text} {os.major(info.st_rdev)},{os.minor(info.st_rdev)} {attempt(can_open, path, os.O_RDONLY)}"
    return text


def devices() -> dict[str, str]:
    paths = (os.path.join(top, name) for top, dirs, files in os.walk("/dev") for name in dirs + files)
    return {path: describe(path) for path in paths}


def can_write(directory: str) -> str:
    path = os.path.join(directory, ".probe")
    os.mkdir(path)
    os.rmdir(path)
    return "ok"


def stream(fd: int) -> str:
    info = os.fstat(fd)
    text = f"{stat.filemode(info.st_mode)} {info.st_uid}"
    if os.isatty(fd):
        return f"{text} {tuple(os.get_terminal_size(fd))} foreground={attempt(os.tcgetpgrp, fd) == os.getpgrp()}"
    if stat.S_ISCHR(info.st_mode):
        return f"{text} own={os.path.samestat(info, os.stat('/dev/null'))}"
    return text


def keyring() -> str:
    """Describes the session keyring, without the container's id."""
    text = ctypes.create_string_buffer(256)
    result = call(SYS_KEYCTL, KEYCTL_DESCRIBE, SESSION_KEYRING, text, len(text))
    return text.value.decode().split(".")[0] if result == "ok" else result


def confinement() -> dict[str, object]:
    limits = sorted(name for name in dir(resource) if name.startswith("RLIMIT_"))
    return {
        "status": status(),
        "init": os.getpid() == 1,
        "leader": os.getsid(0) == os.getpid(),
        "cwd": os.getcwd(),
        "hostname": os.uname().nodename,
        "mounts": mounts(),
        "devices": devices(),
        "stdio": [stream(fd) for fd in range(3)],
        "writes": {path: attempt(can_write, path) for path in WRITES},
        "masks": {path: attempt(describe, path) for path in READS},
        "sysctls": {name: attempt(read, "/proc/sys/" + name) for name in SYSCTLS},
        "rlimits": {name: resource.getrlimit(getattr(resource, name)) for name in limits},
        "oomScoreAdj": read("/proc/self/oom_score_adj"),
        "idMaps": [read("/proc/self/uid_map").split(), read("/proc/self/gid_map").split()],
        "loopback": attempt(read, "/sys/class/net/lo/flags"),
        "keyring": keyring(),
        "calls": {name: call(*args) for name, args in CALLS.items()},
        "namespaces": {name: os.readlink("/proc/self/ns/" + name) for name in "cgroup ipc mnt net pid user uts".split()},
    }


def main() -> None:
    for _ in [None] if "--once" in sys.argv else sys.stdin:
        print(json.dumps(confinement(), sort_keys=True), flush=True)


if __name__ == "__main__":
    main()
