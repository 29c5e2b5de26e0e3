import json
import os
import struct
from unittest import mock

import pytest
import wandb
import yaml
from cli.commands import ROOT, assert_same_run, fit, metrics, result
from wandb.proto.wandb_internal_pb2 import Record

KEY = "0123456789abcdef" * 2 + "01234567"
BLOCK = 2**15


@pytest.fixture(autouse=True)
def no_account(tmp_path, isolated):
    for name in ("MODE", "API_KEY", "IDENTITY_TOKEN_FILE"):
        os.environ.pop(f"WANDB_{name}", None)
    os.environ.update({f"WANDB_{n}_DIR": str(tmp_path / n) for n in ("CACHE", "CONFIG", "DATA")})
    os.environ["NETRC"] = str(tmp_path / "netrc")
    yield
    wandb.teardown()


def records(path):
    """Read a .wandb file, which is a LevelDB log of protocol buffers after a 7-byte header."""
    data, at, message = path.read_bytes(), 7, b""
    while at + 7 <= len(data):
        length, kind = struct.unpack_from("<HB", data, at + 4)
        message, at = message + data[at + 7 : at + 7 + length], at + 7 + length
        if kind in (1, 4):  # a whole message, or its last part
            yield Record.FromString(message)
            message = b""
        at += -at % BLOCK if -at % BLOCK < 7 else 0


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def test_an_offline_run_holds_every_step_across_a_resume_and_no_key(tmp_path, capsys):
    run = tmp_path / "run"
    with mock.patch("antn_lightning.report.run_figures", return_value={}):
        assert fit(run, "--trainer.max_steps=3", "--wandb.group=scan") == 0
    wandb.teardown()
    os.environ["WANDB_API_KEY"] = KEY
    assert (
        fit(run, "--wandb.mode=offline", "--wandb.group=scan", "--trainer.val_check_interval=2")
        == 0
    )
    wandb.teardown()  # its process closes the file
    messages = capsys.readouterr().err
    assert messages.count("W&B is offline") == 1 and "warning" not in messages

    found = [r for path in sorted(run.glob("wandb/offline-*/*.wandb")) for r in records(path)]
    starts = [r.run for r in found if r.HasField("run")]
    assert {(s.run_id, s.run_group) for s in starts} == {
        (result(run, "run.json")["run_id"], "scan")
    }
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
