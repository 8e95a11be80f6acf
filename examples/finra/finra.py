"""FINRA: audit a day's trades against market data, by 200 rules.

The data is made up from a fixed seed, where a real system would fetch it.
"""

import random
from typing import Any, Callable, Dict, List, Tuple

import mitosis_fdk
from mitosis_fdk import Call

SYMBOLS = ["AAA", "BBB", "CCC", "DDD", "EEE", "FFF", "GGG"]
MINUTES = 19_500  # Fifty trading days. Seven stocks' bars are 6 MB when pickled.
TRADES = 50

Bar = Tuple[float, float, float, float, int]  # open, high, low, close, volume
Market = Dict[str, List[Bar]]
Trade = Dict[str, Any]
#: Says whether a trade is suspect, given the bars up to its minute.
Check = Callable[[Trade, List[Bar]], bool]


def fetch_market(_: Call) -> Market:
    draw, market = random.Random(1).random, {}
    for symbol in SYMBOLS:
        price, bars = 100.0, []
        for _minute in range(MINUTES):
            step = draw() - 0.5
            close = price * (1 + step / 500)
            high, low = (close, price) if step > 0 else (price, close)
            bars.append((price, high + 0.01, low - 0.01, close, 70_000 + int(step * step * 1e6)))
            price = close
        market[symbol] = bars
    return market


def fetch_portfolio(call: Call) -> List[Trade]:
    draw = random.Random((call.json() or {}).get("portfolio", 0))
    return [
        {"symbol": draw.choice(SYMBOLS), "minute": MINUTES - draw.randrange(390), "shares": draw.randrange(100, 50_000), "price": draw.uniform(85, 115)}
        for _ in range(TRADES)
    ]


def above_every_high(trade: Trade, bars: List[Bar]) -> bool:
    return bool(trade["price"] > 1.2 * max(bar[1] for bar in bars))


def below_every_low(trade: Trade, bars: List[Bar]) -> bool:
    return bool(trade["price"] < 0.8 * min(bar[2] for bar in bars))


def far_from_the_average(trade: Trade, bars: List[Bar]) -> bool:
    average = sum(bar[3] * bar[4] for bar in bars) / sum(bar[4] for bar in bars)
    return bool(abs(trade["price"] / average - 1) > 0.25)


def too_much_of_the_volume(trade: Trade, bars: List[Bar]) -> bool:
    return bool(trade["shares"] > 0.05 * sum(bar[4] for bar in bars))


#: Each check, looking back over 1 to 50 minutes.
RULES: List[Tuple[Check, int]] = [
    (check, minutes) for check in (above_every_high, below_every_low, far_from_the_average, too_much_of_the_volume) for minutes in range(1, 51)
]


def audit(call: Call) -> Dict[str, int]:
    """Run this instance's share of the rules. The market is in memory: this is a fork of the step that fetched it."""
    market: Market = call.upstream
    trades = call.json()["portfolio"]
    return {
        f"{check.__name__}/{minutes}": sum(check(t, market[t["symbol"]][t["minute"] - minutes:t["minute"]]) for t in trades)
        for check, minutes in RULES[call.index::call.count]
    }


def report(call: Call) -> Dict[str, int]:
    findings = [count for instance in call.json()["audit"] for count in instance.values()]
    return {"rules": len(findings), "broken": sum(count > 0 for count in findings), "findings": sum(findings)}


STEPS: Dict[str, mitosis_fdk.Handler] = {"market": fetch_market, "portfolio": fetch_portfolio, "audit": audit, "report": report}

if __name__ == "__main__":
    mitosis_fdk.serve(STEPS)
