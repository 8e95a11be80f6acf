"""Evaluates each line of stdin, and prints the result."""
import ctypes, fcntl, mmap, os, resource, select, socket, subprocess, sys, threading, time

libc = ctypes.CDLL(None, use_errno=True)


def load_filter(call, action):
    """Loads a seccomp filter that takes the action on one call, and allows the rest."""
    code = (ctypes.c_uint64 * 4)(0x20, call << 32 | 1 << 24 | 0x15, action << 32 | 6, 0x7FFF0000 << 32 | 6)
    assert libc.prctl(22, 2, (ctypes.c_uint64 * 2)(len(code), ctypes.addressof(code))) == 0


print("ready")
for line in sys.stdin:
    print(eval(line))
