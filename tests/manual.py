"""Following a page of the manual, word for word.

A block that starts with `# NAME` is saved as that file, and `sh` blocks are run. A `text` block is exactly what the
block before it prints; a `console` block shows output that varies.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.request import HTTPCookieProcessor, build_opener

from tests.clusters import wait_until

DOCS = Path(__file__).parents[1] / "docs"


def follow(page, folder):
    """Returns the folder, with the explorer's page that the text links to as `page.html`, and all output in `said`."""
    (folder / ".venv").symlink_to(sys.prefix)
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    printed = []
    for language, text in re.findall(r"^```(\w*)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if named := re.match(r"# (\S+)\n", text):
            (folder / named[1]).write_text(text)
        elif text == "nightcast explore\n":
            (path,) = re.findall(r"<http://127.0.0.1:8642/(.*?)>", page)
            (folder / "page.html").write_bytes(explored(path, folder, env))
        elif language == "sh":
            done = subprocess.run(["bash", "-ec", text], cwd=folder, env=env, capture_output=True, text=True)
            assert (done.returncode, done.stderr) == (0, ""), text
            printed.append(done.stdout)
        elif language == "text":
            assert printed[-1] == text
    (folder / "said").write_text("".join(printed))
    return folder


def explored(path, folder, env):
    """From a free port, as the usual one may be taken. The server answers 503 until it is ready."""
    command = ["nightcast", "explore", "--port", "0"]
    with subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = re.search(r"http://\S+", server.stdout.readline())[0]
            browser = build_opener(HTTPCookieProcessor)
            wait_until(lambda: browser.open(address).read())
            return browser.open(address.partition("?")[0] + path).read()
        finally:
            server.terminate()
