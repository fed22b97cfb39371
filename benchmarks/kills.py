"""Kill the driver at moments spread over a run, and check `latest` after each:  python benchmarks/kills.py"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from command import NIGHTCAST, manifest, nightcast, write_config
from generated import generate

from nightcast import read_latest

SERIES, HORIZON = 200, 7


def whole_latest(config: Path) -> str:
    """The run behind the link, having checked that it and the run that latest.json names are complete."""
    output = config.parent / "forecasts"
    for table in (pd.read_parquet(output / "latest" / "forecast"), read_latest(output)):
        unique = len(table.drop_duplicates(["id", "step"]))
        if not (len(table) == unique == SERIES * HORIZON and np.isfinite(table["forecast"]).all()):
            raise SystemExit("`latest` is not a complete run")
    return manifest(config)["run_id"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    kills = parser.parse_args().kills
    with tempfile.TemporaryDirectory() as name:
        generate(Path(name, "data"), SERIES, 100, 1)
        data = {"path": "data", "id": "id", "time": "time", "targets": ["y0"]}
        keys = {"horizon": HORIZON, "models": ["linear", "theta"], "settings": {"linear": {"steps": 100}}}
        config = write_config(Path(name), data=data, **keys)
        seconds = nightcast("run", config).seconds
        killed = 0
        while killed < kills:
            moment = seconds * ((killed + 1) / (kills + 0.5)) ** 0.7  # closer together towards the end, where it writes
            before, began = whole_latest(config), time.monotonic()
            with subprocess.Popen([*NIGHTCAST, "run", config], stdout=subprocess.PIPE, text=True) as driver:
                try:
                    driver.wait(moment)
                except subprocess.TimeoutExpired:
                    driver.kill()
                said = [line for line in driver.communicate()[0].splitlines() if " s  " in line] or [""]
            if driver.returncode > 0:
                raise SystemExit("the run after a kill failed")
            which = "old" if whole_latest(config) == before else "new"
            if driver.returncode == 0:  # too late: runs are quicker than was thought
                seconds = time.monotonic() - began - 0.5
                continue
            killed += 1
            print(
                f"kill {killed} at {moment:4.1f} s: latest is the {which} run; last said: {said[-1][9:50]}", flush=True
            )
        nightcast("run", config)
        whole_latest(config)
        runs = list(Path(name, "forecasts", "runs").iterdir())
        incomplete = sum(not (run / "manifest.json").exists() for run in runs)
        print(
            f"the next run published, degraded: {manifest(config)['degraded']}; incomplete folders left: {incomplete}"
        )


if __name__ == "__main__":
    main()
