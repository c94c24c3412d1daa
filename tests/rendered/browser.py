"""A web map in headless Chromium, with Debian's Leaflet in place of the network's."""

import os
import re
import subprocess

SCRIPTS = "file:///usr/share/javascript"
LOCAL_HEAD = f"""
<script src="{SCRIPTS}/leaflet/leaflet.js"></script>
<script src="{SCRIPTS}/jquery/jquery.js"></script>
<link rel="stylesheet" href="{SCRIPTS}/leaflet/leaflet.css">
<script>L.Map.mergeOptions({{zoomAnimation: false}})</script>
<script>window.onerror = message => {{ document.title = "failed: " + message }}</script>
"""
REMOTE_FILES = r'<script src="http[^>]*></script>|<link [^>]*href="http[^>]*>'


def opened(web_map, folder, script=""):
    """The page after it and `script` have run. Its picture is left in map.png.

    The map must have no tiles.
    """
    page = re.sub(REMOTE_FILES, "", web_map.get_root().render())
    page = page.replace("<head>", "<head>" + LOCAL_HEAD, 1)
    page += f"<script>var map = {web_map.get_name()};"
    page += f" setTimeout(() => {{ {script} }}, 2000)</script>"
    file = folder / "map.html"
    file.write_text(page, encoding="utf-8")

    command = [
        "chromium",
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
        "--disable-background-networking",
        "--disable-component-update",
        f"--user-data-dir={folder}/profile",
        "--virtual-time-budget=4000",
        "--window-size=900,700",
        f"--screenshot={folder}/map.png",
        "--dump-dom",
    ]
    if os.geteuid() == 0:
        command.append("--no-sandbox")
    command.append(file.as_uri())
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=120).stdout
