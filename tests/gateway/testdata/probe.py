"""A function that does what its body says, and tells what it knows."""

import ctypes
import os
import random
import re
import sys
import time

import mitosis_fdk

BORN = os.urandom(8).hex()  # differs between cold starts
calls = 0

if "FAIL_AT_START" in os.environ:
    sys.exit("no model to load")
if "HANG_AT_START" in os.environ:
    time.sleep(3600)
if "UNFORKABLE" in os.environ:
    import socket
    held = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, 15)  # uevents


def hold(name):
    """Leave a line in /out/NAME, and wait for the test to make /out/NAME.go."""
    with open("/out/" + name, "a") as mark:
        print("here", file=mark)
    while not os.path.exists(f"/out/{name}.go"):
        time.sleep(0.005)


def secrets():
    """Search all of this process's writable memory."""
    found = set()
    with open("/proc/self/maps") as maps:
        for span, rights, *_ in [line.split() for line in maps]:
            if rights.startswith("rw"):
                start, end = (int(n, 16) for n in span.split("-"))
                found.update(re.findall(rb"secret-\d+", ctypes.string_at(start, end - start)))
    return sorted(word.decode() for word in found)


def handle(call):
    global calls
    calls += 1
    verb, _, argument = call.body.decode().partition(" ")
    if verb == "exit":
        os._exit(int(argument))
    if verb == "raise":
        raise ValueError(argument)
    if verb == "eat":
        return len(b"x" * (int(argument) << 20))
    if verb == "send":
        return b"x" * int(argument)
    if verb == "secrets":
        return secrets()
    if verb == "respond":
        return mitosis_fdk.Response("<p>gone</p>", 410, {"Content-Type": "text/html", "X-Why": argument})
    if verb == "hold":
        hold(argument)
    if verb == "print":
        print(argument)
    return {"born": BORN, "calls": calls, "random": random.random(), "version": os.environ.get("VERSION", ""), "headers": call.headers}


if __name__ == "__main__":
    mitosis_fdk.serve(handle)
