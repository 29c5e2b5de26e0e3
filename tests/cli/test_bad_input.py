import math
import os
from pathlib import Path

import pytest
import torch
from cli.commands import STATE, VMC, checkpoint, fit

import antn_lightning as antn
from antn_lightning.cli import main
from antn_lightning.cli.request import Request

TEXT = VMC.read_text()
LAUGHS = "a0: &a0 [0, 0]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(40))
ECHOES = f"a0: {'x' * 9999}\n" + "".join(f"a{k + 1}: {f'${{a{k}}}' * 3}\n" for k in range(8))


def refusal(capsys, *args):
    """Return the message of a command that must stop, briefly, before any work."""
    assert main(args) == 2
    *before, message = capsys.readouterr().err.splitlines()
    assert "DMRG" not in str(before) and not list(Path().glob("runs/*/checkpoints"))
    assert message.startswith("error: ") and len(message) < 500
    return message


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        ("# Néel – café\n" + TEXT).encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("101", "1.01e2").replace("1001", "1_001").encode(),
    ],
)
def test_a_config_reads_the_same_however_it_was_saved(data):
    Path("ma config é.yaml").write_bytes(data)
    found, expected = (Request.from_args(["-c", name]) for name in ("ma config é.yaml", str(VMC)))
    assert repr(found.values) == repr(expected.values)


def test_an_empty_heading_keeps_the_settings_of_an_earlier_file():
    Path("more.yaml").write_text("model:\n  # seed: 3\ntrainer:\n  max_steps:\n")
    request = Request.from_args(["-c", str(VMC), "-c", "more.yaml"])
    assert request.get("model.hamiltonian.j2") == 0.5 and request.get("trainer.max_steps") is None


def test_an_interpolation_follows_a_later_override():
    args = ["--data.test_size=${data.batch_size}", "--data.batch_size=1e4"]
    assert Request.from_args(["-c", str(VMC), *args]).get("data.test_size") == 10_000


def test_quoted_numbers_give_the_same_run(tmp_path, unbroken):
    Path("quoted.yaml").write_text(TEXT.replace("0.5", "'0.5'").replace("101", "'101'"))
    assert fit(tmp_path, config="quoted.yaml") == 0
    assert (tmp_path / "config.yaml").read_text() == (unbroken / "config.yaml").read_text()


@pytest.mark.parametrize(
    "old, new, expected",
    [
        (
            "j2: 0.5",
            "j2: 0.5\n    j2: 0.6",
            "line 5: model.hamiltonian.j2 is already set on line 4",
        ),
        ("    j2", "\tj2", "line 4: YAML does not allow a tab"),
        ("0.5", "0,5", "line 4: model.hamiltonian.j2 = 0,5 has a comma. Write 0.5"),
        ("bond_dim", "bond_dmi", "line 5: model.ansatz.bond_dmi is not a setting. Did you mean"),
        ("0.5", ".nan", "line 4: j2 = nan"),
        ("max_steps: 6", "max_steps:", "line 14: trainer.max_steps = null"),
        ("0.5", "!!python/name:os.getcwd", "line 4: the tag"),
        ("model:", "```yaml\nmodel:", "line 1: ``` is Markdown"),
    ],
)
def test_a_mistake_in_a_file_gets_its_place_and_the_fix(capsys, old, new, expected):
    Path("bad.yaml").write_text(TEXT.replace(old, new))
    assert f"bad.yaml, {expected}" in refusal(capsys, "fit", "--config", "bad.yaml")


@pytest.mark.parametrize(
    "text, expected",
    [(LAUGHS, "expands to more"), (ECHOES, "too many"), ("#" * 2**21, "larger than")],
    ids=["aliases", "interpolations", "size"],
)
def test_a_config_past_the_limits_is_refused(capsys, text, expected):
    Path("big.yaml").write_text(text)
    assert expected in refusal(capsys, "fit", "--config", "big.yaml")


@pytest.mark.parametrize(
    "override, expected",
    [
        ("model.hamiltonian.lattice.shape=[0,4]", "shape = 0"),
        ("model.hamiltonian.lattice.shape=4x4", "shape = '4x4'"),
        ("model.hamiltonian.lattice.shape=[1000,1000]", "at most 4,096"),
        ("model.hamiltonian.lattice.boundary=closed", "open or periodic or cylinder"),
        ("model.hamiltonian.lattice.cell={vectors: [[1, 0], [1, 0]]}", "parallel"),
        ("model.ansatz.order=[0,2,1]", "not a permutation of 6 sites"),
        ("model.ansatz.total_sz=0.5", "impossible on 6 sites"),
        ("model.ansatz.bond_dim=1e6", "bond_dim = 1000000"),
        ("model.ansatz={width: 60000, n_layers: 900}", "GB"),
        ("model.ansatz.backbone=pixlcnn", "pixelcnn"),
        ("data.batch_size=-1", "batch_size = -1"),
        ("data.batch_size=2.5", "a whole number"),
        ("data.batch_size=1e10", "GB"),
        ("j2=0.5", "Did you mean model.hamiltonian.j2?"),
        ("trainer.precision=bf16-mixed", "Use 32 or 64"),
        ("trainer.accumulate_grad_batches=2", "data.batch_size"),
        ("trainer.devices=[0,1]", "devices"),
        ("trainer.limit_test_batches=0", "data.test_size"),
        ("transfer.source=nowhere", "no checkpoint at nowhere"),
        ("ckpt_path=nowhere", "no checkpoint at nowhere"),
    ],
)
def test_a_bad_value_is_refused_by_name(capsys, override, expected):
    assert expected in refusal(capsys, "fit", "--config", str(VMC), f"--{override}")


def test_a_checkpoint_that_does_not_fit_is_refused_by_name(capsys, unbroken):
    source = f"--ckpt_path={unbroken}"
    assert "objective is vmc there" in refusal(capsys, "fit", "--config", str(STATE), source)
    assert "bond_dim is 2 there" in refusal(capsys, "test", source, "--model.ansatz.bond_dim=3")


class MakesAFolder:
    def __reduce__(self):
        return os.mkdir, ("code_ran",)


CLASS = {"class_path": "marker.Marker"}


@pytest.mark.parametrize(
    "change, expected",
    [
        (lambda c: c.update(extra=MakesAFolder()), "could run code"),
        (lambda c: c["antn"]["ansatz"].update(symmetry=CLASS), "class"),
        (lambda c: c["antn"].update(format_version=99), "Upgrade antn_lightning"),
        (lambda c: c.pop("antn"), "not written by antn_lightning"),
        (lambda c: c.pop("state_dict"), "a part is missing"),
        (lambda c: max(c["state_dict"].values(), key=torch.numel).fill_(math.nan), "not finite"),
    ],
)
def test_a_foreign_checkpoint_is_refused_and_runs_no_code(
    capsys, monkeypatch, tmp_path, unbroken, change, expected
):
    Path("marker.py").write_text("import os; os.mkdir('code_ran')")
    monkeypatch.syspath_prepend(tmp_path)
    change(content := checkpoint(unbroken))
    torch.save(content, "foreign.ckpt")
    assert expected in refusal(capsys, "test", "--ckpt_path=foreign.ckpt")
    refusal(capsys, "fit", "--config", str(VMC), "--ckpt_path=foreign.ckpt")
    with pytest.raises(antn.InputError):
        antn.load("foreign.ckpt")
    assert not Path("code_ran").exists()


def test_the_hyperparameters_of_a_checkpoint_are_ignored(monkeypatch, tmp_path, unbroken):
    Path("marker.py").write_text("import os; os.mkdir('code_ran')")
    monkeypatch.syspath_prepend(tmp_path)
    saved = {"mask": CLASS, "_instantiator": "marker.Marker", "_class_path": "marker.Marker"}
    torch.save(checkpoint(unbroken) | {"hyper_parameters": saved}, "foreign.ckpt")
    assert main(["test", "--ckpt_path=foreign.ckpt", "--data.test_size=10"]) == 0
    assert fit(tmp_path / "run", "--ckpt_path=foreign.ckpt", "--trainer.max_steps=7") == 0
    assert not Path("code_ran").exists()
