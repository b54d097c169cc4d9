"""Measures what a hierarchy costs: the reconciler beside hierarchicalforecast, and a night with and without a tree.

    python -m benchmarks.reconciling [reconciler] [night] [--series N] [--model NAME] [--keep FOLDER]

The tree is made up. It has 25 leaves under each feeder, 20 feeders under each substation, and one total.
"""

import argparse
import shutil
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.peer_runner import run_peer
from benchmarks.processes import CommandCost, isolate_from_prefect_server, measure_command
from benchmarks.synthetic_fleet import write_fleet
from benchmarks.timing import time_job
from forecasting.network.reconciliation import Reconciler
from forecasting.network.tree import Tree

_LEAVES_PER_FEEDER = 25
_FEEDERS_PER_SUBSTATION = 20
_STEP_COUNT = 24
_ERROR_COUNT = 84
_MAX_DENSE_LEAVES = 5000
"""Beyond this many leaves, the dense form of hierarchicalforecast takes gigabytes."""
_NIGHTS = ("2021-12-14", "2021-12-15")
_REPEATS = 2


def make_tree(leaf_count: int) -> Tree:
    """Return the tree over the meters of a synthetic fleet."""
    parents = {}
    for number in range(leaf_count):
        feeder = number // _LEAVES_PER_FEEDER
        substation = feeder // _FEEDERS_PER_SUBSTATION
        parents[f"m{number:05}"] = f"feeder {feeder}"
        parents[f"feeder {feeder}"] = f"substation {substation}"
        parents[f"substation {substation}"] = "total"
    return Tree(parents)


def benchmark_reconciler(folder: Path, leaf_count: int) -> None:
    """Print the time and the memory to reconcile one day of hours, from the base forecasts and their past errors."""
    tree = make_tree(leaf_count)
    # hierarchicalforecast wants the leaves last. Each pair in `summed` is a node's row and one of its leaves.
    peer_rows = {name: row for row, name in enumerate([*tree.children, *tree.leaves])}
    summed = np.array(
        [
            (peer_rows[node], column)
            for column, leaf in enumerate(tree.leaves)
            for node in [leaf, *tree.iter_ancestors(leaf)]
        ]
    ).T
    own_order = [peer_rows[name] for name in tree.depths]

    rng = np.random.default_rng(0)
    sizes = np.bincount(summed[0], rng.lognormal(2, 1, leaf_count)[summed[1]])[:, None]
    base = sizes * rng.normal(1, 0.03, (len(sizes), _STEP_COUNT))
    errors = sizes**0.75 * rng.normal(0, 0.1, (len(sizes), _ERROR_COUNT))
    # Only one of the peer's forms centres the errors. With a bias in proportion to their spread, both weigh alike.
    errors += 0.1 * errors.std(1, keepdims=True) - errors.mean(1, keepdims=True)

    def reconcile() -> np.ndarray:
        variances = np.broadcast_to(errors.var(1)[own_order, None], base.shape)
        return Reconciler(tree).reconcile(base[own_order], variances)

    result, cpu_seconds = time_job(reconcile, repeats=3)
    tracemalloc.start()
    reconcile()
    peak_mib = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    print(f"{leaf_count:,} leaves: rollcast takes {1e3 * cpu_seconds:.1f} ms and {peak_mib:.1f} MiB")

    file = folder / "reconciler.npz"
    np.savez(file, summed=summed, base=base, errors=errors, reconciled=result[np.argsort(own_order)])
    request = {"file": str(file), "with_dense": leaf_count <= _MAX_DENSE_LEAVES}
    for name, peer in run_peer("min_trace.py", request).items():
        print(
            f"  {name} takes {peer['cpu_seconds'] / cpu_seconds:,.1f} times the time and "
            f"{peer['peak_mib'] / peak_mib:,.1f} times the memory, and differs by {peer['difference']:.0e} at most"
        )


def benchmark_night(folder: Path, leaf_count: int, model: str) -> None:
    """Print the cost of a later night of `model` on two workers, with a tree and without."""
    study = f'models = ["{model}"]\ndata.source = "night.parquet"\n'
    (folder / "plain.toml").write_text(study)
    (folder / "tree.toml").write_text(study + 'hierarchy.parents = "tree.csv"\n')
    pd.Series(make_tree(leaf_count).parents, name="parent").rename_axis("series").to_csv(folder / "tree.csv")

    def run_night(study_name: str, out: str, continues: str | None) -> CommandCost:
        shutil.rmtree(folder / out, ignore_errors=True)
        if continues:
            shutil.copytree(folder / continues, folder / out)
        return measure_command(["forecast", f"{study_name}.toml", "--out", out, "--workers", 2], folder)

    if not (folder / "first-tree").exists():
        write_fleet(folder / "night.parquet", leaf_count, before=_NIGHTS[0])
        run_night("plain", "first-plain", continues=None)
        run_night("tree", "first-tree", continues="first-plain")  # The leaves' fits are reused.

    write_fleet(folder / "night.parquet", leaf_count, before=_NIGHTS[1])
    costs: dict[str, list[CommandCost]] = {"plain": [], "tree": []}
    for name in [*costs] * _REPEATS:
        costs[name].append(run_night(name, "later", continues=f"first-{name}"))
    plain, tree = (min(runs, key=lambda cost: cost.cpu_seconds) for runs in costs.values())
    print(
        f"A later night of {model} on {leaf_count:,} leaves takes {plain.cpu_seconds:.0f} s of CPU without a tree. "
        f"With one it takes {tree.format_ratios_to(plain)}, and the largest process has {tree.peak_mib:.0f} MiB."
    )


def main() -> None:
    """Run the parts that the command line names, or both."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["reconciler", "night"], help="reconciler, night or both")
    parser.add_argument("--series", type=int, default=1000, help="the number of leaves at night")
    parser.add_argument("--model", default="auto", help="the model at night")
    parser.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="keep the first nights here, and use them again"
    )
    options = parser.parse_args()

    isolate_from_prefect_server()
    with tempfile.TemporaryDirectory() as temporary:
        folder = (options.keep or Path(temporary)).absolute()
        folder.mkdir(exist_ok=True)
        if "reconciler" in options.parts:
            for leaf_count in (100, 2000, 10_000):
                benchmark_reconciler(folder, leaf_count)
        if "night" in options.parts:
            benchmark_night(folder, options.series, options.model)


if __name__ == "__main__":
    main()
