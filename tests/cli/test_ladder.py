import csv
import signal
import subprocess
from unittest import mock

from cli.commands import arguments, checkpoint, metrics, other_warnings, result, signal_at

from antn_lightning.cli import ladder, main, subruns

RUNGS = ["2x2_j2=0.2", "3x3_j2=0.2", "2x2_j2=0.3", "3x3_j2=0.3"]


def climb(root, *overrides):
    schedule = "--ladder={sizes: [2, 3], anchors: [0.2], couplings: [0.3]}"
    return main(arguments(root, schedule, "--trainer.max_steps=3", *overrides, command="ladder"))


def test_the_default_schedule_is_the_papers():
    sources = {rung.name: rung.source and rung.source.name for rung in ladder.Ladder().rungs()}
    assert len(sources) == 5 * 7 and sources["4x4_j2=0.5"] is None
    assert sources["12x12_j2=0.8"] == "10x10_j2=0.8"
    nearest = [sources[f"8x8_j2={j2}"] for j2 in (0.3, 0.4, 0.6, 0.7)]
    assert nearest == [f"8x8_j2={j2}" for j2 in (0.2, 0.5, 0.5, 0.8)]


def test_a_ladder_skips_finished_rungs_and_resumes_a_broken_one(tmp_path, capfd):
    def in_this_process(command, **_):
        breaks = [signal_at(signal.SIGTERM, 1, "sampling")] * command[-1].endswith(RUNGS[-1])
        process = mock.MagicMock()
        process.__enter__().wait.return_value = main(command[3:] + breaks)
        return process

    with mock.patch.object(subruns, "subprocess", Popen=in_this_process):
        assert climb(tmp_path) == 1
    first = capfd.readouterr().err
    assert (
        f"the rung {RUNGS[-1]} failed" in first and f"weights from {tmp_path / RUNGS[0]}" in first
    )
    assert checkpoint(tmp_path / RUNGS[-1])["global_step"] == 1

    with mock.patch.object(subruns, "subprocess", wraps=subprocess) as started:
        assert climb(tmp_path) == 0
    table, messages = capfd.readouterr()
    assert started.Popen.call_count == 1 and messages.count(", finished") == 3
    assert "continuing from step 1" in messages and not other_warnings(messages)
    assert [row["step"] for row in metrics(tmp_path / RUNGS[-1])] == [1, 2, 3]
    rows = list(csv.DictReader((tmp_path / "ladder.csv").read_text().splitlines()))
    assert [float(row["energy_per_site"]) for row in rows] == [
        result(tmp_path / name)["energy_per_site"] for name in sorted(RUNGS)
    ]
    assert len(table.splitlines()) == 5
    for name in RUNGS:
        assert f"group: {tmp_path.name}" in (tmp_path / name / "config.yaml").read_text()


def test_an_impossible_late_rung_is_refused_before_the_first_starts(tmp_path, capsys):
    assert climb(tmp_path, "--model.ansatz.total_sz=0") == 2
    assert "9 sites" in capsys.readouterr().err and not list(tmp_path.glob("2x2*"))
