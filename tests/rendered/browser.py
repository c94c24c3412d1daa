"""A web map in headless Chromium, with Debian's Leaflet in place of the network's."""

import os
import re
import subprocess

SCRIPTS = "file:///usr/share/javascript"
LOCAL = f"""<script src="{SCRIPTS}/leaflet/leaflet.js"></script><script src="{SCRIPTS}/jquery/jquery.js"></script>
<link rel="stylesheet" href="{SCRIPTS}/leaflet/leaflet.css">
<script>L.Map.mergeOptions({{zoomAnimation: false}})</script>
<script>window.onerror = message => {{ document.title = "failed: " + message }}</script>"""


def opened(canvas, folder, script=""):
    """The page once it and `script` have run. The map must have no tiles. Its picture is left in map.png."""
    page = re.sub(
        r'<script src="http[^>]*></script>|<link [^>]*href="http[^>]*>',
        "",
        canvas.get_root().render(),
    )
    page = page.replace("<head>", "<head>" + LOCAL, 1)
    page += (
        f"<script>var map = {canvas.get_name()}; setTimeout(() => {{ {script} }}, 2000)</script>"
    )
    (folder / "map.html").write_text(page, encoding="utf-8")
    command = [
        "chromium",
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
    ]
    command += [
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={folder}/profile",
    ]
    command += ["--virtual-time-budget=4000"]
    command += ["--no-sandbox"] if os.geteuid() == 0 else []
    command += [
        "--window-size=900,700",
        f"--screenshot={folder}/map.png",
        "--dump-dom",
        (folder / "map.html").as_uri(),
    ]
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
