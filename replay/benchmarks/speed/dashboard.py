"""Time the dashboard in a real browser, on a simulated 180 × 360 stream. It needs chromium on PATH."""

import shutil
import statistics
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from playwright.sync_api import Page, sync_playwright
from scipy.ndimage import gaussian_filter

import streamst
from replay.examples.live import serving

FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
MONTHS, REPEATS = 36, 7
# Each wait ends at the first frame in which its condition holds, and counts from the last input or else the visit.
_NOTE_INPUT = (
    "for (const kind of ['input', 'click']) addEventListener(kind, (e) => { window.since = e.timeStamp }, true)"
)
_MAP = "document.querySelector('#picture[aria-busy=false]')"
_HISTORY = "document.querySelector('#place[aria-busy=false] #chart .observed')"
_SMOOTHED = f"{_HISTORY} && document.querySelector('#chart .smoothed')"


def globe() -> xr.Dataset:
    rng, lat, anomaly, fields = np.random.default_rng(0), np.arange(-89.5, 90), 0.0, []
    north = np.radians(lat)[:, None]
    for month in range(MONTHS):
        anomaly = 0.8 * anomaly + 14 * gaussian_filter(rng.normal(size=(180, 360)), 6, mode="wrap")
        climate = 28 * np.cos(north) - 8 * np.sin(north) * np.cos(month * np.pi / 6)
        fields.append(climate + anomaly + 0.1 * rng.normal(size=(180, 360)))
    coords = {"time": xr.date_range("2000-01", periods=MONTHS, freq="MS"), "lat": lat, "lon": np.arange(0.5, 360)}
    return xr.Dataset({"temp": (("time", "lat", "lon"), np.array(fields), {"units": "degC"})}, coords)


def until(page: Page, condition: str) -> float:
    return page.wait_for_function(f"() => {condition} && performance.now() - (window.since ?? 0)").json_value()


def measure(page: Page, url: str) -> dict[str, list[float]]:
    found: dict[str, list[float]] = {"first map": [], "another lead": [], "a click: history": [], "smoothing": []}
    page.add_init_script(_NOTE_INPUT)
    for _ in range(1 + REPEATS):
        page.goto(url)
        found["first map"].append(until(page, _MAP))
    sizes = page.evaluate("performance.getEntriesByType('resource').map((each) => each.transferSize)")
    print(f"A visit transfers {sum(sizes) / 1e3:,.0f} kB, of which the map is {max(sizes) / 1e3:,.0f} kB.")
    page.get_by_role("radio", name="Forecast", exact=True).check()
    until(page, _MAP)
    for repeat in range(1 + REPEATS):
        page.get_by_label("Lead").fill(str(2 + repeat))
        found["another lead"].append(until(page, _MAP))
    for repeat in range(1 + REPEATS):
        page.locator("#map").click(position={"x": 100 + 70 * repeat, "y": 60 + 30 * repeat})
        found["a click: history"].append(until(page, _HISTORY))
        found["smoothing"].append(until(page, _SMOOTHED))
    return found


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="streamst-") as folder:
        streamst.replay(globe(), Path(folder) / "globe")
        with (
            serving(Path(folder)) as (_, port),
            sync_playwright() as playwright,
            playwright.chromium.launch(executable_path=shutil.which("chromium"), args=FLAGS) as browser,
        ):
            page = browser.new_page(viewport={"width": 1360, "height": 860})
            page.set_default_timeout(120_000)
            for name, (first, *later) in measure(page, f"http://127.0.0.1:{port}/").items():
                median = statistics.median(later)
                print(f"{name}: first {first:,.0f} ms, then median {median:,.0f}, most {max(later):,.0f}")


if __name__ == "__main__":
    main()
