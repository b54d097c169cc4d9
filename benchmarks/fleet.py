"""What a fleet costs: a backtest of 10,000 series and a night of 1,000, each beside that of an earlier commit.

    python -m benchmarks.fleet [backtest] [night] [--series N] [--release COMMIT] [--keep FOLDER]

Each series is a year of hourly load. Wall times mean something only on an idle machine.
"""

import argparse
import json
import os
import re
import shutil
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.processes import Cost, measure, unpacked
from benchmarks.release import RELEASE
from flows.runtime.server import prepare_environment

# It ends on a Wednesday in the middle of a month, so that the next two nights refit no more than any day does.
TIMES = pd.date_range(end="2021-12-15 23:00", periods=365 * 24, freq="h", tz="Europe/Lisbon")
NIGHTS = ("2021-12-14", "2021-12-15", "2021-12-16")
TEST_START = "2021-11-18"


def write_fleet(path: Path, count: int, until: str | None = None) -> None:
    """One long Parquet file of meters of many sizes, with a spike now and then."""
    rng, hour = np.random.default_rng(0), TIMES.hour.to_numpy()[:, None]
    known = pd.Timestamp(until or "2100", tz=TIMES.tz) > TIMES
    schema = pa.schema(
        {"meter": pa.string(), "time": pa.timestamp("us", str(TIMES.tz)), "load": pa.float64()}
    )
    with pq.ParquetWriter(path, schema) as writer:
        for first in range(0, count, 100):
            names = [f"m{number:05}" for number in range(first, min(count, first + 100))]
            shape = 1 + 0.3 * np.sin((hour - rng.uniform(6, 12, len(names))) * np.pi / 12)
            shape -= rng.uniform(0, 0.3, len(names)) * (TIMES.day_of_week.to_numpy()[:, None] >= 5)
            noise = pd.DataFrame(rng.normal(0, 0.25, shape.shape)).ewm(halflife=10).mean().to_numpy()
            load = (shape + noise + rng.normal(0, 0.01, shape.shape)) * rng.lognormal(4, 1.5, len(names))
            load = (load * np.where(rng.random(shape.shape) < 5e-5, 10, 1)).round(3)[known]
            rows = {
                "meter": np.repeat(names, len(load)),
                "time": TIMES[known].append([TIMES[known]] * (len(names) - 1)),
            }
            writer.write_table(pa.table(rows | {"load": load.T.ravel()}, schema))


def backtests(folder: Path, count: int, release: str) -> None:
    print(f"d1 and d7 over 28 days\n{'series':>7} workers   wall    CPU  flow's share  largest process")
    costs: dict[tuple[int, int], Cost] = {}
    asked = ["--models", "d1,d7", "--start", TEST_START]
    # The first compiles the kernels.
    for series, workers in ((64, 2), (count // 10, 2), (count, 1), (count, 2)):
        if not (data := folder / f"fleet-{series}.parquet").exists():
            write_fleet(data, series)
        shutil.rmtree(out := folder / "backtest", ignore_errors=True)
        cost = measure(["backtest", "--data", data, *asked, "--workers", workers, "--out", out])
        costs[series, workers] = cost
        print(
            f"{series:7} {workers:7} {cost.wall:5.0f}s {cost.total:5.0f}s {cost.flow / cost.total:13.1%} "
            f"{cost.peak_mib:12.0f} MiB"
        )
    if release:
        environment = unpacked(release, folder)
        for series in (64, count):  # The first compiles that commit's kernels.
            shutil.rmtree(out)
            data = folder / f"fleet-{series}.parquet"
            cost = measure(
                ["backtest", "--data", data, *asked, "--workers", 2, "--out", out], folder, **environment
            )
        print(f"on two workers, {count:,} series take {costs[count, 2].ratios_to(cost)} of {release}")
    least, few, many = costs[64, 2], costs[count // 10, 2], costs[count, 2]
    print(f"two workers are {costs[count, 1].wall / many.wall:.2f} times as fast as one")
    alone, together = (_side_by_side(folder / f"fleet-{count // 10}.parquet", copies) for copies in (1, 2))
    print(
        f"two processes that share nothing do {2 * alone / together:.2f} times the work of one on this machine"
    )
    each = 1e3 * few.total / (count // 10), 1e3 * many.total / count
    print("CPU a series: {:.1f} ms, and {:.1f} ms for ten times as many".format(*each))
    first, then = (
        (few.total - least.total) / (count // 10 - 64),
        (many.total - few.total) / (count - count // 10),
    )
    print(f"without the start, for one more series: {1e3 * first:.1f} ms, and then {1e3 * then:.1f} ms")


def _side_by_side(data: Path, copies: int) -> float:
    """The wall time of so many whole backtests at once, each in a process of its own."""
    script = (
        f"import sys, rollcast; rollcast.backtest(data=sys.argv[1], models='d1,d7', start={TEST_START!r})"
    )
    with ThreadPoolExecutor(copies) as threads:
        return max(threads.map(lambda _: measure([data], start=("-c", script)).wall, range(copies)))


def nights(folder: Path, count: int, release: str) -> None:
    """Each side goes on from a first night of its own, which makes months of earlier forecasts."""
    (study := folder / "study.toml").write_text('models = ["auto"]\ndata.source = "night.parquet"\n')
    sides = {"now": {}} | ({release: unpacked(release, folder)} if release else {})
    out = folder / "night"
    write_fleet(folder / "night.parquet", count, NIGHTS[0])
    for name, environment in sides.items():
        if not (first := folder / f"first-{name}").exists():
            cost = measure(["forecast", study, "--out", first], folder, **environment)
            print(
                f"the first night, {name}: {cost.total / count:.2f} s of CPU a series, {cost.wall:.0f} s, "
                f"{cost.peak_mib:.0f} MiB"
            )
    write_fleet(folder / "night.parquet", count, NIGHTS[1])
    for way, flags in {"as the command chooses": [], "on two workers": ["--workers", 2]}.items():
        print(f"an ordinary night of {count:,} series with auto, {way}")
        costs = {}
        for name, environment in reversed(sides.items()):
            shutil.rmtree(out, ignore_errors=True)
            shutil.copytree(folder / f"first-{name}", out, copy_function=os.link)
            cost, files = (
                measure(["forecast", study, "--out", out, *flags], folder, **environment),
                sum(len(found[2]) for found in os.walk(out)),
            )
            costs[name] = cost
            print(
                f"  {name}: {1e3 * cost.total / count:.1f} ms of CPU a series, {cost.wall:.0f} s, "
                f"{cost.peak_mib:.0f} MiB, {files / count:.2f} files a series"
            )
        if release:
            print(f"  that is {costs['now'].ratios_to(costs[release])} of {release}")
    write_fleet(folder / "night.parquet", count, NIGHTS[2])
    with _S3(folder) as s3:
        s3.upload(out)
        measure(["forecast", study, "--out", "s3://fleet/nightly", "--workers", 2], folder, **s3.environment)
        print(f"on S3: {s3.requests.total() / count:.2f} requests a series, {json.dumps(s3.requests)}")


class _S3(socketserver.ThreadingTCPServer):
    """moto's server on loopback, behind a proxy that counts the requests."""

    daemon_threads = True

    def __init__(self, folder: Path) -> None:
        super().__init__(("127.0.0.1", 0), socketserver.BaseRequestHandler)
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._port = free.getsockname()[1]
        command = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(self._port)]
        self._moto = subprocess.Popen(
            command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        self.requests = Counter[str]()
        self.environment = {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{self.server_address[1]}"}
        self.environment |= dict.fromkeys(("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), "testing")
        self.environment |= {"AWS_DEFAULT_REGION": "us-east-1", "AWS_EC2_METADATA_DISABLED": "true"}
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def upload(self, folder: Path) -> None:
        from s3fs import S3FileSystem

        time.sleep(5)
        files = S3FileSystem(key="testing", secret="testing", endpoint_url=f"http://127.0.0.1:{self._port}")
        files.call_s3("create_bucket", Bucket="fleet")
        files.put(str(folder), "fleet/nightly", recursive=True)

    def finish_request(self, request: socket.socket, _: object) -> None:
        with socket.create_connection(("127.0.0.1", self._port)) as upstream:
            threading.Thread(target=self._pump, args=(upstream, request), daemon=True).start()
            self._pump(request, upstream)

    def server_close(self) -> None:
        self._moto.terminate()
        super().server_close()

    def _pump(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(2**20):
                if line := re.match(rb"([A-Z]+) /\S* HTTP/1", data):
                    self.requests[line[1].decode()] += 1
                sink.sendall(data)
            sink.shutdown(socket.SHUT_RDWR)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["backtest", "night"])
    parser.add_argument("--series", type=int, default=10_000, help="of the backtest; the night has a tenth")
    parser.add_argument("--release", default=RELEASE, help="or '' for none, which is far quicker")
    parser.add_argument(
        "--keep", type=Path, help="keep the data and the first nights here, and use them again"
    )
    args = parser.parse_args()
    prepare_environment()
    os.environ.pop("PREFECT_API_URL", None)
    with tempfile.TemporaryDirectory() as temporary:
        (folder := (args.keep or Path(temporary)).absolute()).mkdir(exist_ok=True)
        if "backtest" in args.parts:
            backtests(folder, args.series, args.release)
        if "night" in args.parts:
            nights(folder, args.series // 10, args.release)


if __name__ == "__main__":
    main()
