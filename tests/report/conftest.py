import html
import json
import os
import re
import shutil
import subprocess

import pytest

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
]
# A frame gives the report any width, and lets this page measure it. The report runs no script.
FRAMES = """<!doctype html><meta charset="utf-8"><body>{frames}<pre></pre><script>
onload = () => {{
  document.querySelector("pre").textContent = JSON.stringify(Array.from(frames, (frame) => {{
    const page = frame.document, all = (selector) => [...page.querySelectorAll(selector)];
    const box = (element) => element.getBoundingClientRect();
    const juts = (element) => box(element).left < box(element.closest("section")).left
      || box(element).right > box(element.closest("section")).right;
    return {{
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      clipped: all("section > .figures").filter((e) => e.scrollWidth > e.clientWidth).length,
      jutting: all("text").filter(juts).map((each) => each.textContent),
      drawn: all("svg[role=img]").filter((each) => box(each).width > 100 && box(each).height > 10)
        .map((each) => each.ariaLabel),
      tags: [...new Set(all("*").map((each) => each.localName))],
      fetched: frame.performance.getEntriesByType("resource").length,
      text: page.body.innerText,
    }};
  }}));
}};
</script>"""


@pytest.fixture
def in_browser(lacking, tmp_path):
    """Gives what Chromium makes of a page, on a wide screen and on a narrow one."""
    chromium = shutil.which("chromium") or lacking("Chromium is absent; .ci/browser installs it")

    def measured(page):
        frames = (f'<iframe width={w} srcdoc="{html.escape(page)}"></iframe>' for w in (1200, 360))
        file = tmp_path / "frames.html"
        file.write_text(FRAMES.format(frames="".join(frames)), "utf-8")
        command = [chromium, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
        done = subprocess.run([*command, file.as_uri()], capture_output=True, timeout=120)
        return json.loads(html.unescape(re.search("<pre>(.*)</pre>", done.stdout.decode())[1]))

    return measured
