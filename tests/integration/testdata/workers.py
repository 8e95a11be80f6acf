"""Computes in threads, in asyncio, in a pool of processes and in BLAS, all at once.

It does so round after round, and fails if an answer changes. Its commands:

    settle     see two more rounds through, and stop
    compute N  print the answers for N
"""
import asyncio
import hashlib
import multiprocessing
import os
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

# Small whole numbers, so that sums are exact in any order.
matrix = np.random.default_rng().integers(0, 10, (300, 300)).astype(float)
blob = os.urandom(1 << 20)
tally = multiprocessing.Value("q", 0)
TASKS = 8


def digest(n: int) -> str:
    return hashlib.sha256(blob[n:]).hexdigest()


def counted_digest(n: int) -> str:
    with tally.get_lock():
        tally.value += 1
    return digest(n)


def in_blas(n: int) -> float:
    return ((matrix + n) @ matrix).sum()


def in_processes(n: int) -> list[str]:
    before = tally.value
    digests = pool.map(counted_digest, range(n, n + TASKS), chunksize=1)
    assert tally.value == before + TASKS
    return digests


async def over_a_socket(n: int) -> bytes:
    (reader, ours), (_, theirs) = [await asyncio.open_unix_connection(sock=s) for s in socket.socketpair()]
    theirs.write(blob[n:])
    theirs.close()
    await asyncio.sleep(0.001)
    data = await reader.read()
    ours.close()
    return hashlib.sha256(data).digest()


async def compute(n: int) -> str:
    jobs = [(in_blas, n), (in_processes, n), *((digest, n + i) for i in range(TASKS))]
    answers = await asyncio.gather(over_a_socket(n), *(loop.run_in_executor(threads, *job) for job in jobs))
    return hashlib.sha256(repr(answers).encode()).hexdigest()


def run(coroutine):
    return asyncio.run_coroutine_threadsafe(coroutine, loop)


async def churn(want: str) -> None:
    left = 2
    while left:
        left -= settling.is_set()
        assert await compute(0) == want


assert "openblas" in open("/proc/self/maps").read(), "NumPy's BLAS has no threads: install OpenBLAS"
pool = multiprocessing.get_context("fork").Pool(2)
threads, loop, settling = ThreadPoolExecutor(4), asyncio.new_event_loop(), threading.Event()
threading.Thread(target=loop.run_forever, daemon=True).start()
churning = run(churn(run(compute(0)).result()))

print("ready")
for line in sys.stdin:
    match line.split():
        case ["settle"]:
            settling.set()
            churning.result()
            print("ok")
        case ["compute", n]:
            print(run(compute(int(n))).result())
pool.close()
pool.join()
