"""Warms up, prepares itself through the fork socket, and then echoes its state."""
import json
import os
import socket
import sys

token = os.urandom(8).hex()
with socket.socket(socket.AF_UNIX) as s:
    s.connect(os.environ["RUNM_FORK_SOCKET"])
    s.sendall(b'{"op":"prepare"}\n')
    answer = json.loads(s.makefile().readline())
print(json.dumps({"token": token, **answer}))
sys.stdin.read()
