from types import SimpleNamespace

import pytest

from nightcast._console import summarise_search
from nightcast.pipelines.core.run import Run
from tests.panels import config_for


def test_a_degraded_search_says_why_before_it_exits_3(capsys):
    run = Run(config_for(fail_if_degraded=True), faults=["No worker came up."])
    with pytest.raises(SystemExit, match="3"):
        summarise_search(run, SimpleNamespace(winners=dict))
    assert "Note: No worker came up." in capsys.readouterr().out
