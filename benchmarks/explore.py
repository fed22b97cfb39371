"""How quickly `nightcast explore` answers, and in how much memory:  python benchmarks/explore.py [CONFIG | SERIES]

With a number of series, it first publishes two nights of a generated panel. Memory is read as Linux reports it.
"""

import html
import random
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from urllib.error import HTTPError
from urllib.parse import parse_qs, urlencode, urlsplit
from urllib.request import HTTPCookieProcessor, build_opener

from command import NIGHTCAST, nightcast, write_config
from generated import panel_keys

TURNS = 20
SORTS = ("name", "size", "change", "error", "status")
BROWSER = build_opener(HTTPCookieProcessor)  # the first answer hands it the token


def fetch(address: str) -> tuple[str, float]:
    began = time.monotonic()
    with BROWSER.open(address) as response:
        return response.read().decode(), time.monotonic() - began


def await_index(root: str) -> str:
    while True:
        try:
            return fetch(root)[0]
        except HTTPError as error:
            if error.code != 503:
                raise


def links_in(page: str) -> list[str]:
    return [html.unescape(link) for link in re.findall(r'href="/(series\?[^"]*)"', page)]


def time_pages(root: str, first: str) -> dict[str, list[float]]:
    """Each turn takes a series from a page of the list that is drawn at random, so no answer repeats another."""
    rows = re.search(r"1 to 50 of ([\d,]+)", first)
    pages, draw = int(rows[1].replace(",", "")) // 50 if rows else 1, random.Random(0)
    seconds: dict[str, list[float]] = {}

    def timed(kind: str, path: str) -> str:
        page, spent = fetch(root + path)
        seconds.setdefault(kind, []).append(spent)
        return page

    for turn in range(TURNS):
        timed("sorted list", f"?sort={SORTS[turn % len(SORTS)]}")
        link = draw.choice(links_in(timed("far page of the list", f"?page={draw.randint(1, pages)}")))
        text = " ".join(parse_qs(urlsplit(link).query)["id"])
        timed("search for a first letter", f"?{urlencode({'text': text[0]})}")
        assert link in links_in(timed("search for an id", f"?{urlencode({'text': text})}"))
        page = timed("series", link)
        assert 'id="why"' in page and "Unexplained" not in page
        timed("download", link.replace("?", ".csv?", 1))
    return seconds


def measure(config: Path) -> None:
    began = time.monotonic()
    with subprocess.Popen([*NIGHTCAST, "explore", config, "--port", "0"], stdout=subprocess.PIPE, text=True) as server:
        try:
            address = re.findall(r"http://\S+", server.stdout.readline())[0]
            root = address.partition("?")[0]
            first = await_index(address)
            print(f"warm after {time.monotonic() - began:.0f} s")
            for kind, seconds in time_pages(root, first).items():
                print(f"{kind}: {median(seconds):.2f} s at the median of {TURNS}, {max(seconds):.2f} s at most")
            peak = int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{server.pid}/status").read_text())[0]) * 1024
            files = [each.stat() for each in Path(f"/proc/{server.pid}/fd").iterdir() if each.is_file()]
            disk = sum(file.st_size for file in files if file.st_nlink == 0)
            print(f"peak memory: {peak / 1e6:,.0f} MB (at most 1,000); temporary files: {disk / 1e6:,.0f} MB")
        finally:
            server.terminate()


def main(asked: str) -> None:
    if not asked.isdigit():
        return measure(Path(asked))
    with tempfile.TemporaryDirectory() as name:
        config = write_config(Path(name), **panel_keys(Path(name), int(asked), 100, 1))
        nightcast("run", config, "--as-of", "2024-12-24")
        nightcast("predict", config)
        measure(config)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "1000000")
