"""What release d8592da offered, as fixtures/release1.json lists it. Later releases only add."""

import importlib
import inspect
import json
import pkgutil

import pytest
import yaml
from cli.commands import ROOT, STATE, VMC, arguments, result

from antn_lightning.cli import main
from antn_lightning.cli.request import leaves

RELEASE = json.loads((ROOT / "tests/fixtures/release1.json").read_text())


@pytest.mark.parametrize("name", RELEASE["signatures"])
def test_a_public_name_keeps_its_arguments_their_order_and_their_defaults(name):
    importlib.import_module("antn_lightning.report")
    parameters = dict(inspect.signature(pkgutil.resolve_name(name)).parameters)
    parameters.pop("self", None)
    released, now = RELEASE["signatures"][name], list(parameters.values())
    for text, parameter in zip(released, now[: len(released)], strict=True):
        assert text in (parameter.name, f"{parameter.name}={parameter.default!r}")
    assert all(added.default is not added.empty for added in now[len(released) :])


@pytest.mark.parametrize(
    "name",
    [
        "antn_lightning.InputError",
        "antn_lightning.ansatz.backbone.Backbone",
        "antn_lightning.ansatz.settings.BACKBONES",
    ],
)
def test_the_other_paths_in_its_manual_can_be_imported(name):
    assert pkgutil.resolve_name(name)


def printed(capsys, *args):
    with pytest.raises(SystemExit, match="0"):
        main(args)
    return capsys.readouterr().out


@pytest.mark.parametrize(
    "problem, args",
    [("hamiltonian", ["ladder"]), ("target", ["fit", "--model.target.kind", "bell"])],
)
def test_every_config_key_keeps_its_default(capsys, problem, args):
    released = RELEASE[problem]
    now = dict(leaves(yaml.safe_load(printed(capsys, *args, "--print_config")), released))
    assert {key: now.get(key, "missing") for key in released} == released


def test_every_command_and_flag_is_still_there(capsys):
    for command in ("fit", "test", "dmrg", "ladder", "report"):
        assert main([command, "--help"]) == main([command, "-h"]) == 0
        assert f"antn_lightning {command}" in capsys.readouterr().out
    assert main(["--version"]) == main(["-V"]) == 0
    assert "bond_dim" in printed(capsys, "fit", "-c", str(VMC), "--help_settings")


def test_every_file_key_and_column_is_still_written(tmp_path):
    everything = (
        "--model.observables={correlations: true, dimer: true, renyi: half, lanczos_samples: 16, "
        "operators: {z: [Z0]}}"
    )
    commands = {
        "fit": arguments("fit", everything, "--model.ansatz.symmetry.group=point"),
        "learn": arguments("learn", config=STATE),
        "dmrg": arguments("dmrg", command="dmrg"),
        "test": ["test", "--ckpt_path=fit", "--trainer.default_root_dir=test"],
    }
    for name, released in RELEASE["outputs"].items():
        assert main([*commands[name], "--data.test_size=100"]) == 0
        folder = tmp_path / name
        assert {path.name for path in folder.iterdir()} >= set(released["files"])
        assert set(result(folder)) >= set(released["result"])
        assert set(result(folder).get("observables", {})) >= set(released["observables"])
        if "columns" in released:
            header = (folder / "metrics.csv").read_text().splitlines()[0]
            assert header.split(",") == released["columns"]
