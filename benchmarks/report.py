"""The size of a run's report, and how soon Chromium can use it, beside a page of Plotly's own with one line.

    python benchmarks/report.py runs/ontario

Times are the CPU seconds of all of Chromium's processes, the least of three loads, until a plot is drawn.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import plotly.graph_objects as go
import psutil
from playwright.sync_api import Browser, sync_playwright

from forecasting.report.backtest_page import report_page
from forecasting.store.run import Run


def chromium_seconds() -> float:
    children = psutil.Process().children(recursive=True)
    return sum(sum(child.cpu_times()[:2]) for child in children if "chrom" in child.name())


def load(browser: Browser, address: str) -> tuple[float, float]:
    """CPU and wall seconds from opening a page to its first line."""
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        time.sleep(1)
        cpu, wall = chromium_seconds(), time.monotonic()
        page.goto(address)
        page.wait_for_selector(".js-line", state="attached")
        return chromium_seconds() - cpu, time.monotonic() - wall


def main() -> None:
    began = time.process_time()
    report = report_page(Run(sys.argv[1]))
    print(f"written in {time.process_time() - began:.1f} CPU s")
    pages = {"report": report, "plotly": go.Figure(go.Scatter(y=[1, 2])).to_html()}
    seconds = {}
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        for name, html in pages.items():
            size = (path := Path(folder, f"{name}.html")).write_bytes(html.encode())
            seconds[name], wall = min(load(browser, f"{path.as_uri()}#forecasts") for _ in range(3))
            print(f"{name}: {size / 1e6:.1f} MB, drawn after {seconds[name]:.2f} CPU s ({wall:.2f} s wall)")
    print(f"ratio: {seconds['report'] / seconds['plotly']:.2f}")


if __name__ == "__main__":
    main()
