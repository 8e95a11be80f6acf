"""Prints FINRA's report, with no gateway and no fork."""

import json
import pickle

import finra
from mitosis_fdk import Call


def call(body, upstream=None):
    return Call({}, json.dumps(body).encode(), upstream)


market = finra.fetch_market(call(None))
assert round(len(pickle.dumps(market)) / 1e6) == 6
audited = finra.audit(call({"portfolio": finra.fetch_portfolio(call({"portfolio": 7}))}, market))
print(json.dumps(finra.report(call({"audit": [audited]}))))
