"""Hands bytes from one step to the next: by a fork, or through Redis."""

import os
import time
from typing import Any, Dict

import numpy
import redis

import mitosis_fdk
from mitosis_fdk import Call

PIECE = 1 << 20  # Redis is quickest with values of about this size.
store = redis.Redis(os.environ["REDIS"]) if "REDIS" in os.environ else None


def checksum(data: Any) -> int:
    return int(numpy.frombuffer(data, numpy.uint32).sum(dtype=numpy.uint64))


def produce(call: Call) -> Dict[str, Any]:
    data = numpy.arange(call.json() // 4, dtype=numpy.uint32).tobytes()
    made: Dict[str, Any] = {"size": len(data), "sum": checksum(data), "ready": time.time()}
    if store is None:
        return {**made, "data": data}
    with store.pipeline(transaction=False) as pipeline:
        for at in range(0, len(data), PIECE):
            pipeline.set(str(at), memoryview(data)[at:at + PIECE])
        pipeline.execute()
    return made


def consume(call: Call) -> Dict[str, Any]:
    if store is None:
        made, read = call.upstream, checksum(call.upstream["data"])
    else:
        made = call.json()["produce"]
        read = sum(checksum(store.get(str(at))) for at in range(0, made["size"], PIECE))
    millis = (time.time() - made["ready"]) * 1000
    if store is not None:
        store.flushall()
    return {"millis": millis, "right": read == made["sum"]}


mitosis_fdk.serve({"produce": produce, "consume": consume})
