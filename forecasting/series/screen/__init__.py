"""The *screen*: online anomaly detection that finds suspect readings and level shifts in a series.

It is this project's own set of heuristics. Each reading is classified from the earlier readings alone, so a backtest
and a live run see the same. `screened` is the entry point, and `detection` holds the main loop. That loop uses:

- `expectation`, which predicts the next reading;
- `rolling_statistics`, which learns how large a deviation from that prediction is normal;
- `faults`, which names the fault of a reading that deviates more;
- `explanations`, which clears a deviation that its `context`, such as a holiday, or an earlier level explains;
- `level_shifts`, which accepts a deviation that lasts as the new level.
"""
