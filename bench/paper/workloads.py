"""The paper's workloads: workloads.py NAME [HEAP_MIB]

It prints "ready", and answers requests, one a line. N picks a call's input.

    call N   "begun"; then a checksum of the result, and the microseconds that it took
    fork N   the same from a child of os.fork(), which then waits for reap
    reap     ends those children; "reaped"
    pause    the microseconds that os.fork() takes in the parent
"""

import io
import os
import random
import signal
import sys
import time
import zlib
from typing import Callable, List

Work = Callable[[int], bytes]


def words(count: int) -> List[str]:
    draw = random.Random(1)
    vocabulary = ["".join(draw.choices("abcdefghijklmnop", k=draw.randrange(2, 10))) for _ in range(2000)]
    return draw.choices(vocabulary, k=count)


def hello() -> Work:
    return lambda n: b"Hello world %d" % n


def compression() -> Work:
    import gzip
    text = " ".join(words(700_000)).encode()
    return lambda n: gzip.compress(text[n * 40_961 % (2 << 20):][:2 << 20], 6, mtime=0)


def json() -> Work:
    import json
    names = words(30_000)
    documents = [json.dumps([{"id": i, "name": name, "tags": names[i:i + 3]} for i, name in enumerate(names[k::8])]) for k in range(8)]
    return lambda n: json.dumps([n, json.loads(documents[n % 8])], sort_keys=True).encode()


def pyaes() -> Work:
    import pyaes

    def work(n: int) -> bytes:
        key, message = random.Random(n).randbytes(16), random.Random(-n).randbytes(32 << 10)
        secret = bytes(pyaes.AESModeOfOperationCTR(key).encrypt(message))
        return secret + bytes(pyaes.AESModeOfOperationCTR(key).decrypt(secret))
    return work


def chameleon() -> Work:
    from chameleon import PageTemplate
    page = PageTemplate('<table><tr tal:repeat="row rows"><td tal:repeat="cell row"><b class="c${cell % 7}">${cell}</b></td></tr></table>')
    return lambda n: str(page(rows=[range(n + row, n + row + 50) for row in range(200)])).encode()


def image() -> Work:
    from PIL import Image
    photo = io.BytesIO()
    Image.effect_mandelbrot((1600, 1200), (-2, -1, 1, 1), 30).convert("RGB").save(photo, "JPEG")

    def work(n: int) -> bytes:
        out = io.BytesIO()
        Image.open(io.BytesIO(photo.getvalue())).rotate(1 + n % 89).save(out, "JPEG")
        return out.getvalue()
    return work


def pagerank() -> Work:
    sys.modules["matplotlib"] = None  # type: ignore[assignment]  # igraph would load it, to draw with.
    import igraph
    random.seed(1)
    graph = igraph.Graph.Barabasi(100_000, 10)
    return lambda n: b"%.6f" % max(graph.personalized_pagerank(reset_vertices=[n % 100_000]))


def recognition() -> Work:
    """ResNet-50, with random weights: they cost what trained ones do."""
    import torch
    from torchvision.models import resnet50
    torch.set_num_threads(1)
    torch.manual_seed(1)
    model = resnet50().eval()

    def work(n: int) -> bytes:
        with torch.no_grad():
            scores = model(torch.rand(1, 3, 224, 224, generator=torch.Generator().manual_seed(n)))
        return b"%.3e" % float(scores.max())
    return work


def say(line: object) -> None:
    os.write(1, f"{line}\n".encode())


def call(work: Work, n: int) -> None:
    say("begun")
    began = time.perf_counter_ns()
    result = zlib.crc32(work(n))
    say(f"{result:08x} {(time.perf_counter_ns() - began) // 1000}")


def main(name: str, heap_mib: str = "0") -> None:
    work = globals()[name]()
    heap = os.urandom(1 << 20) * int(heap_mib)
    children: List[int] = []
    say("ready")
    for request in sys.stdin:
        verb, *numbers = request.split()
        if verb == "call":
            call(work, int(numbers[0]))
        elif verb == "reap":
            while children:
                os.kill(children[-1], signal.SIGKILL)
                os.waitpid(children.pop(), 0)
            say("reaped")
        else:
            began = time.perf_counter_ns()
            children.append(os.fork())
            if children[-1] == 0:
                if verb == "fork":
                    call(work, int(numbers[0]))
                signal.pause()
            elif verb == "pause":
                say((time.perf_counter_ns() - began) // 1000)
    os._exit(0 if len(heap) == int(heap_mib) << 20 else 1)


main(*sys.argv[1:])
