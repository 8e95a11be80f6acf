# market ══fork══▶ audit × 200 ──▶ report
# portfolio ──────▶
steps:
  market: {fn: finra}
  portfolio: {fn: finra}
  audit: {fork: market, after: [portfolio], count: 200}
  report: {fn: finra, after: [audit]}
