"""The functions that take the spikes. Each answers with its input, and a figure that all calls share."""

import io
import os
import time
import zlib
from typing import Callable, Dict

import mitosis_fdk


def image() -> Callable[[], int]:
    """Quick to start, and bound by the processor."""
    from PIL import Image
    photo = io.BytesIO()
    Image.effect_mandelbrot((640, 480), (-2, -1, 1, 1), 50).convert("RGB").save(photo, "JPEG")

    def rotate() -> int:
        out = io.BytesIO()
        Image.open(io.BytesIO(photo.getvalue())).rotate(30).save(out, "JPEG")
        return zlib.crc32(out.getvalue())
    return rotate


def model() -> Callable[[], int]:
    """Slow to start: it builds 128 MiB of embeddings. A call mostly waits, as for a database."""
    import numpy
    table = numpy.random.default_rng(1).standard_normal((262_144, 128), numpy.float32)
    table /= numpy.linalg.norm(table, axis=1, keepdims=True)

    def score() -> int:
        time.sleep(0.1)
        return int((table[1000:3000] @ table[0]).argmax())
    return score


work = {"image": image, "model": model}[os.environ["WORK"]]()
expected = work()


def handle(call: mitosis_fdk.Call) -> Dict[str, object]:
    return {"echo": call.json(), "right": work() == expected}


mitosis_fdk.serve(handle)
