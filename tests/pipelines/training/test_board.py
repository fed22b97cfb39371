import pytest

from nightcast.pipelines.core import storage
from nightcast.pipelines.core.progress import Standing
from nightcast.pipelines.training.board import Board, posting, watching
from tests.clusters import wait_until


def test_a_model_keeps_its_lowest_held_out_loss_through_its_final_turn():
    board = Board(["a", "b", "c"])
    with board.training("a", 60, final=False):
        board.note([(10, 0.9, 0.5), (20, 0.8, 0.6)])
        now = board.standings()["a"]
        assert (now.state, now.loss) == ("learning", 0.5) and 0 < now.left <= 60
    with board.training("a", 60, final=True):
        board.note([(10, 0.9, 0.0)])
    with pytest.raises(MemoryError), board.training("b", 60, final=False):
        raise MemoryError
    assert board.standings() == {"a": Standing("done", 0.5), "b": Standing("failed"), "c": Standing()}


@pytest.mark.parametrize("store", ["disk", "s3"])
def test_standings_arrive_although_another_workers_file_is_absent_or_half_written(store, tmp_path, request):
    folder, said = request.getfixturevalue("s3") if store == "s3" else tmp_path, []
    absent, torn, whole = (storage.join(folder, name) for name in ("absent", "torn", "whole"))
    storage.write_bytes(torn, b'{"b": {"sta')
    with posting(Board(["a"]), whole, 0.01), watching([absent, torn, whole], said.append, 0.013):
        wait_until(lambda: said, 20)
    assert said == [{"a": Standing()}]
