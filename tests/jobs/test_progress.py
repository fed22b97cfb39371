"""Progress, on a real terminal and in a log."""

import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

from nightcast import _progress
from nightcast.pipelines.core.progress import Standing
from tests.clusters import wait_until

RUN = """
import sys, time
from nightcast._progress import progress
from nightcast.pipelines.core.progress import Standing

with progress() as say:
    say("Reading [bold]sales[/].csv")
    say("Training")
    say({"mlp": Standing("learning", 0.6123, 40, 12), "[red]own": Standing()})
    time.sleep(0.8)
    sys.exit(f"rich: {'rich' in sys.modules}")
"""


def on_a_terminal(term):
    screen, terminal = pty.openpty()
    env, shown = os.environ | {"TERM": term, "COLUMNS": "80", "PYTHONUTF8": "1"}, b""
    with subprocess.Popen([sys.executable, "-c", RUN], stdout=terminal, stderr=terminal, env=env), suppress(OSError):
        os.close(terminal)
        while part := os.read(screen, 4096):
            shown += part
    os.close(screen)
    return shown.decode()


def test_a_terminal_shows_each_stage_and_each_models_loss_and_time_left():
    shown = re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", on_a_terminal("xterm-256color"))
    assert re.search(r"✓ +0 s Reading \[bold\]sales\[/\].csv", shown)
    assert re.search(r"mlp +loss 0.612 +learning .* 12 s left", shown)
    assert re.search(r"\[red\]own +waiting", shown)
    assert re.search(r"✗ +\d s Training", shown)


def test_a_pipe_and_a_dumb_terminal_get_plain_lines_and_no_display_is_imported():
    piped = subprocess.run([sys.executable, "-c", RUN], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    for shown in (piped.stdout, on_a_terminal("dumb")):
        assert shown.splitlines() == ["    0 s  Reading [bold]sales[/].csv", "    0 s  Training", "rich: False"]


def test_a_log_gets_a_line_now_and_then_during_a_long_stage(monkeypatch, capsys):
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0.05)
    with _progress.Log() as say:
        say("Reading in.parquet")
        wait_until(lambda: "Still reading in.parquet" in capsys.readouterr().out, 10)
        say({"mlp": Standing("learning", 0.6123, 40, 12), "linear": Standing("done", 0.7), "twins": Standing()})
        line = "mlp: loss 0.612, learning for up to 12 s more; linear: loss 0.700\n"
        wait_until(lambda: line in capsys.readouterr().out, 10)
