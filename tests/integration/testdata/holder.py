"""Evaluates each line of stdin, and prints the result."""
import ctypes, fcntl, mmap, os, resource, select, socket, subprocess, sys, threading, time

libc = ctypes.CDLL(None, use_errno=True)
print("ready")
for line in sys.stdin:
    print(eval(line))
