"""FINRA with the market data in Redis, pickled, for containers that are kept warm."""

import gc
import os
import pickle
from typing import Any

import redis

import finra
import mitosis_fdk
from mitosis_fdk import Call

store = redis.Redis(os.environ["REDIS"])
gc.disable()  # Collections would slow the unpickling.


def fetch_market(call: Call) -> None:
    store.set("market", pickle.dumps(finra.fetch_market(call), pickle.HIGHEST_PROTOCOL))


def audit(call: Call) -> Any:
    call.upstream = pickle.loads(store.get("market") or b"")
    return finra.audit(call)


mitosis_fdk.serve({**finra.STEPS, "market": fetch_market, "audit": audit})
