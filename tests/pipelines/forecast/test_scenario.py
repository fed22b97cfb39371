import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast import InputError
from nightcast.pipelines.forecast.scenario import read_scenario, run_scenario
from tests.panels import END, begin, night_of, stores

KEYS = {"data": {"future": ["offer"], "static": ["region"]}, "models": ["theta"], "totals": [[]]}


def planned():
    frame = stores(4, end=END + pd.Timedelta(days=7))
    frame["region"] = np.where(frame["store"] == "s0", "south", "north")
    frame["offer"] = (np.random.default_rng(0).random(len(frame)) < 0.15) & (frame["day"] <= END)
    return frame.assign(y=(frame["y"] * (1 + frame["offer"])).where(frame["day"] <= END))


def scenario(folder, text, name="offer"):
    (folder / "what.csv").write_text(text)
    run, source = begin(folder, planned(), **KEYS)
    return run, source, name, read_scenario(name, str(folder / "what.csv"), run.config, source)


def test_a_scenario_shows_its_difference_from_the_plan_and_leaves_latest_alone(ray_cluster, tmp_path):
    night, output = night_of(tmp_path, planned(), **KEYS), tmp_path / "forecasts"
    manifest = run_scenario(*scenario(tmp_path, "store,day,offer\nS1 ,2024-03-12,1\nnowhere,2024-03-12,1\n"))
    assert any("1 of the scenario's 2 rows match no series" in each for each in manifest["warnings"])
    table = nightcast.read_latest(output / "scenarios" / "offer")
    pd.testing.assert_series_equal(table["plan"], nightcast.read_latest(output)["forecast"], check_names=False)
    changed = table[table["difference"].abs() > 0.5]
    assert changed[["store", "step"]].to_numpy().tolist() == [["s1", 2]]
    assert changed["difference"].item() == pytest.approx(21, abs=1.5)
    totals = nightcast.read_latest(output / "scenarios" / "offer", "totals")
    assert totals["mean_difference"].sum() == pytest.approx(table["mean_difference"].sum())
    assert [path.name for path in (output / "runs").iterdir()] == [(output / "latest").resolve().name] == [night.run.id]

    run_scenario(*scenario(tmp_path, "day,offer\n2024-03-12,yes\n"))
    assert (nightcast.read_latest(output / "scenarios" / "offer")["difference"] > 5).sum() == 4
    run_scenario(*scenario(tmp_path, "region,store,day,offer\n,s2,2024-03-12,0\nnorth,,2024-03-12,1\n"))
    table = nightcast.read_latest(output / "scenarios" / "offer")
    assert sorted(table.loc[table["difference"] > 5, "store"]) == ["s1", "s3"]
    with pytest.raises(InputError, match="different values for 2024-03-12"):
        run_scenario(*scenario(tmp_path, "day,offer\n2024-03-12,1\n2024-03-12,0\n"))
    with pytest.raises(InputError, match="It starts at 2024-03-11"):
        run_scenario(*scenario(tmp_path, "day,offer\n2023-03-12,1\n"))


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("../latest", "day,offer\n2024-03-12,1\n", "cannot be named"),
        ("cut", "day,price\n2024-03-12,1\n", "It has: day, price"),
        ("cut", "store,day,offer\n,2024-03-12,1\n", r"name no series: \(day=2024-03-12, offer=1\)"),
        ("cut", "store,day,offer\ns1,,1\n", "have no time"),
        ("cut", "store,day,offer\ns1,soon,1\n", "hold no time in `day`"),
    ],
)
def test_a_wrong_scenario_is_refused_before_ray_starts(tmp_path, name, text, said):
    with pytest.raises(InputError, match=said):
        scenario(tmp_path, text, name)
