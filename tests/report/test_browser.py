"""The page in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from letkf_driver.report.writing import write_report

pytestmark = pytest.mark.slow

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --dump-dom"
)
BEFORE = """<script>
const errors = [];
addEventListener("error", event => errors.push(event.message || event.target.tagName), true);
addEventListener("securitypolicyviolation", event => errors.push(event.blockedURI));
</script>"""
AFTER = """<script>
addEventListener("load", () => {
  const all = query => [...document.querySelectorAll(query)];
  const shown = query => all(query).filter(element => element.checkVisibility());
  const state = () => ({
    level: shown("#maps label span").map(span => span.textContent),
    maps: shown("#maps img").map(image => image.src),
    labels: shown("#maps .colour-bar .x-label").map(label => label.textContent),
  });
  const found = {errors, first: state(), injected: all("#injected").length};
  found.verdict = document.querySelector("article").getBoundingClientRect().top;
  found.overflow = document.documentElement.scrollWidth > innerWidth;
  found.broken = all("img").filter(image => !image.naturalWidth).length;
  found.smallest = Math.min(...shown(".frame").map(frame => frame.offsetHeight));
  const slider = document.querySelector("#maps input");
  slider.value = (Number(slider.value) + 1) % 3;
  slider.dispatchEvent(new Event("input"));
  found.slid = state();
  all("#maps button")[1].click();
  found.clicked = state();
  document.body.textContent = "FOUND" + JSON.stringify(found) + "END";
});
</script>"""


@pytest.mark.parametrize("width", [1280, 500])
def test_the_page_is_laid_out_and_its_controls_work(analysed, tmp_path, width):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not installed")
    page = write_report(analysed, tmp_path / "page.html")
    text = page.read_text(encoding="utf-8").replace("<body>", f"<body>{BEFORE}")
    page.write_text(text.replace("</body>", f"{AFTER}</body>"), encoding="utf-8")
    flags = [*FLAGS.split(), f"--user-data-dir={tmp_path / 'user'}", f"--window-size={width},900"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    done = subprocess.run(
        [chromium, *flags, page.as_uri()], capture_output=True, text=True, timeout=300, check=True
    )
    found = json.loads(html.unescape(re.search(r"FOUND({.*})END", done.stdout)[1]))

    assert (found["errors"], found["injected"], found["broken"]) == ([], 0, 0)
    assert not found["overflow"]
    assert found["verdict"] < 400
    assert found["smallest"] > 100
    first, slid, clicked = found["first"], found["slid"], found["clicked"]
    assert len(first["level"]) == len(slid["level"]) == 1
    assert first["level"] != slid["level"]
    assert len(first["maps"]) == len(slid["maps"]) > 3
    assert first["maps"][0] != slid["maps"][0]
    assert first["labels"][0].startswith("t (K)")
    assert clicked["labels"][0].startswith("q<b>")
