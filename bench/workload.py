"""The benchmark's program: workload.py HEAP_MIB

It fills a heap, prints "ready", and answers requests, one a line:

    read OFFSET LENGTH   a token drawn at start-up, and a checksum of those bytes
    fork COUNT           COUNT times: fork, let the child end as below, and wait
                         for it; then "done"

At the end of its input it answers "read 0 0" and exits.
"""

import array
import os
import sys
import zlib

MIB = 1 << 20
PAGE = 4096
WORD = 8


def fill(mib: int) -> memoryview:
    """Returns private memory that is all resident, with no two pages alike."""
    pages = memoryview(bytearray(os.urandom(MIB)) * mib)
    if mib:
        pages.cast("Q")[:: PAGE // WORD] = array.array("Q", range(len(pages) // PAGE))
    return pages


def say(line: str) -> None:
    os.write(1, f"{line}\n".encode())


def read(offset: int, length: int) -> None:
    say(f"{token} {zlib.crc32(heap[offset : offset + length]):08x}")


def end() -> None:
    read(0, 0)
    os._exit(0)


def fork(count: int) -> None:
    for _ in range(count):
        pid = os.fork()
        if pid == 0:
            end()
        os.waitpid(pid, 0)
    say("done")


token = os.urandom(8).hex()
heap = fill(int(sys.argv[1]))
say("ready")
for request in sys.stdin.buffer:
    verb, *numbers = request.split()
    {b"read": read, b"fork": fork}[verb](*map(int, numbers))
end()
