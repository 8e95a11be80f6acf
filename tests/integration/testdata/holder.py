"""Evaluates each line of stdin, and prints the result."""
import ctypes, fcntl, mmap, os, resource, select, signal, socket, struct, subprocess, sys, termios, threading, time

libc = ctypes.CDLL(None, use_errno=True)


def load_filter(call, action):
    """Loads a seccomp filter that takes the action on one call, and allows the rest."""
    code = (ctypes.c_uint64 * 4)(0x20, call << 32 | 1 << 24 | 0x15, action << 32 | 6, 0x7FFF0000 << 32 | 6)
    assert libc.prctl(22, 2, (ctypes.c_uint64 * 2)(len(code), ctypes.addressof(code))) == 0


def landlock():
    """Forbids the calling thread to make directories."""
    ruleset = libc.syscall(444, ctypes.byref(ctypes.c_uint64(1 << 7)), 8, 0)
    assert libc.syscall(446, ruleset, 0) == 0, "the kernel needs Landlock"
    os.close(ruleset)


def in_thread(action):
    """Starts a thread that takes the action, and stays."""
    done = threading.Event()
    threading.Thread(target=lambda: (action(), done.set(), threading.Event().wait()), daemon=True).start()
    done.wait()


print("ready")
for line in sys.stdin:
    print(eval(line))
