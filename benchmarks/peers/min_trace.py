"""Reconciles forecasts with hierarchicalforecast's weighted least squares, in its dense and its sparse form.

The JSON request on standard input has ``file``, which `benchmarks.reconciling` wrote. The answer on standard output
has, for each form, its CPU seconds, its peak memory and its largest difference from the file's ``reconciled``.
"""

import json
import sys
import time
import tracemalloc
from typing import Any

import numpy as np
from hierarchicalforecast.methods import MinTrace, MinTraceSparse
from scipy import sparse


def measure(reconciler: Any, summing_matrix: Any, arrays: Any) -> dict[str, float]:
    """Reconcile once for the time, and once more for the memory, since tracing it is slow."""
    errors = arrays["errors"]
    arguments = {"y_hat": arrays["base"], "y_insample": errors, "y_hat_insample": np.zeros_like(errors)}
    started = time.process_time()
    result = reconciler.fit_predict(S=summing_matrix, **arguments)["mean"]
    cpu_seconds = time.process_time() - started

    tracemalloc.start()
    reconciler.fit_predict(S=summing_matrix, **arguments)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    difference = np.abs(result / arrays["reconciled"] - 1).max()
    return {"cpu_seconds": cpu_seconds, "peak_mib": peak_bytes / 2**20, "difference": float(difference)}


def main() -> None:
    """Answer the request on standard input."""
    request = json.load(sys.stdin)
    arrays = np.load(request["file"])
    rows, columns = arrays["summed"]
    summing_matrix = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)))
    results = {"MinTraceSparse": measure(MinTraceSparse("wls_var"), summing_matrix, arrays)}
    if request["with_dense"]:
        results["MinTrace"] = measure(MinTrace("wls_var"), summing_matrix.toarray(), arrays)
    json.dump(results, sys.stdout)


if __name__ == "__main__":
    main()
