import os
from unittest import mock

import pytest
import wandb
import yaml
from cli.commands import ROOT, assert_same_run, fit, metrics, other_warnings, result
from cli.test_budget import SMALL, auto

from antn_lightning.runs.wandb_files import records, values
from antn_lightning.runs.wandb_logger import Dashboard, Wandb, choose_mode

KEY = "0123456789abcdef" * 2 + "01234567"


@pytest.fixture(autouse=True)
def no_account(tmp_path, isolated):
    for name in ("MODE", "API_KEY", "IDENTITY_TOKEN_FILE"):
        os.environ.pop(f"WANDB_{name}", None)
    os.environ.update({f"WANDB_{n}_DIR": str(tmp_path / n) for n in ("CACHE", "CONFIG", "DATA")})
    os.environ["NETRC"] = str(tmp_path / "netrc")
    yield
    wandb.teardown()


def test_an_offline_run_holds_every_step_across_a_resume_and_no_key(tmp_path, capsys):
    run = tmp_path / "run"
    with mock.patch("antn_lightning.report.run_figures", return_value={}):
        assert fit(run, "--trainer.max_steps=3", "--wandb.group=scan") == 0
    os.environ["WANDB_API_KEY"] = KEY
    assert (
        fit(run, "--wandb.mode=offline", "--wandb.group=scan", "--trainer.val_check_interval=2")
        == 0
    )
    messages = capsys.readouterr().err
    assert messages.count("W&B is offline") == 1 and not other_warnings(messages)

    found = [r for path in sorted(run.glob("wandb/offline-*/*.wandb")) for r in records(path)]
    starts = [r.run for r in found if r.HasField("run")]
    assert {(s.run_id, s.run_group) for s in starts} == {
        (result(run, "run.json")["run_id"], "scan")
    }
    assert [start.resume for start in starts] == [True, True]  # so a sync appends
    assert values(starts[0].config.update)["model"]["hamiltonian"]["j2"] == 0.5
    history = [values(r.history.item) for r in found if r.HasField("history")]
    rows = [row for row in history if "energy/energy" in row]
    assert [(r["step"], r["energy/energy"]) for r in rows] == [
        (r["step"], r["energy"]) for r in metrics(run)
    ]
    assert rows[0]["energy/reference_per_site"] == result(run)["reference_energy"] / 6
    assert {"optimisation/gradient_norm", "speed/samples_per_second"} <= set(rows[0])
    assert [row["step"] for row in history if "val/energy" in row] == [4, 6]
    assert any(key.startswith("figures/") for key in history[-1])
    summary = values(i for r in found if r.HasField("summary") for i in r.summary.update)
    assert summary["result/energy"] == result(run)["energy"]
    assert yaml.safe_load((ROOT / "conf/sweep.yaml").read_text())["metric"]["name"] in summary
    assert not [p for p in run.rglob("*") if p.is_file() and KEY.encode() in p.read_bytes()]


def test_a_budget_shows_its_sweeps_against_the_time(tmp_path, small_pools):
    with mock.patch("antn_lightning.report.run_figures", return_value={}):
        assert auto(tmp_path, *SMALL, "--wandb.mode=offline") == 0
    found = [r for path in tmp_path.glob("wandb/offline-*/*.wandb") for r in records(path)]
    rows = [row for r in found if "stages/stage" in (row := values(r.history.item))]
    written = [row["energy"] for row in metrics(tmp_path, steps=False)]
    assert [row["stages/energy"] for row in rows] == written
    assert [row["stages/stage"] for row in rows[-2:]] == ["dmrg", "project"]
    assert rows[-2]["stages/bond_dim"] == 6
    axes = {r.metric.name: r.metric.step_metric for r in found if r.HasField("metric")}
    assert axes["stages/energy_per_site"] == "stages/elapsed_seconds"


def test_the_history_is_whole_after_kills_that_lose_the_end_of_a_file(tmp_path):
    """A killed W&B leaves its file without the last block, which may be all of it."""
    run, files = tmp_path / "run", []
    with mock.patch("antn_lightning.report.run_figures", return_value={}):
        for steps, kept in ((3, 0.6), (4, 0), (6, 0.6), (8, 1)):
            assert fit(run, f"--trainer.max_steps={steps}", "--wandb.mode=offline") == 0
            (new,) = set(run.glob("wandb/offline-*/*.wandb")) - set(files)
            os.truncate(new, max(7, int(kept * new.stat().st_size)))
            files.append(new)
    parts = [[values(r.history.item) for r in records(path)] for path in files]
    parts = [[(r["step"], r["energy/energy"]) for r in part if "step" in r] for part in parts]
    assert len(parts[0]) < 3 and not parts[1]
    assert sum(parts, []) == [(row["step"], row["energy"]) for row in metrics(run)]


def test_the_key_and_the_mode_are_found_where_wandb_keeps_them(tmp_path):
    def found(**files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        wandb.teardown()
        return choose_mode(Wandb())

    own_server = "[default]\nbase_url = https://wandb.invalid\n"
    assert found(netrc=f"machine wandb.invalid login user password {KEY}\n") == ("online", False)
    assert found(**{"CONFIG/settings": own_server}) == ("online", True)
    assert found(**{"CONFIG/settings": own_server + "mode = offline\n"}) == ("offline", False)


def test_the_warnings_of_a_result_reach_the_summary(tmp_path):
    folder = mock.Mock(path=tmp_path, run_id="a")
    dashboard = Dashboard(Wandb("offline"), folder, {}, "energy")
    assert dashboard.experiment.id == "a"
    dashboard.summarise({"energy": -1.0, "warnings": ["One.", "Two."]})
    dashboard.finish(0)
    (path,) = tmp_path.glob("wandb/offline-*/*.wandb")
    summary = values(item for record in records(path) for item in record.summary.update)
    assert summary["result/warnings"] == ["One.", "Two."]


@pytest.mark.parametrize("failing", ["init", "log"])
def test_a_failure_of_wandb_does_not_touch_the_run(tmp_path, unbroken, capsys, failing):
    os.environ["WANDB_API_KEY"] = KEY
    with mock.patch("wandb.init") as init:
        broken = init if failing == "init" else init.return_value.log
        broken.side_effect = ConnectionError(f"no route for {KEY}")
        assert fit(tmp_path / "run") == 0
    messages = capsys.readouterr().err
    assert "W&B failed" in messages and KEY not in messages
    modes = [call.kwargs["mode"] for call in init.call_args_list]
    assert modes == (["online", "offline"] if failing == "init" else ["online"])
    assert init.return_value.finish.called == (failing == "log")
    assert_same_run(tmp_path / "run", unbroken)


def test_the_example_sweep_gives_a_command_that_runs(tmp_path):
    sweep = yaml.safe_load((ROOT / "conf/sweep.yaml").read_text())
    point = {k: v.get("min") or v["values"][0] for k, v in sweep["parameters"].items()}
    assert sweep["command"][-1] == "${args}"  # which the agent expands to --key=value
    overrides = [f"--{key}={value}" for key, value in point.items()]
    assert fit(tmp_path, *overrides, "--trainer.max_steps=1", "--wandb.mode=disabled") == 0
