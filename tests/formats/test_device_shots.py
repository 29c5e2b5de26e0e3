"""QuCumber's samples and bases, classical shadows, Braket's counts, and the bit order."""

import logging
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from cli.commands import fit, result

import antn_lightning as antn
from antn_lightning import InputError
from antn_lightning.cli import main
from antn_lightning.formats.shots import read_shots
from antn_lightning.progress import log
from antn_lightning.training.starts import likelihood

# XZY gave +1, -1, -1 twice, and ZZZ gave -1, +1, +1 once. The axes are Z = 0, X = 1 and Y = 2.
SHOTS = [[[1, 0, 2], [0, 0, 0]], [[0, 1, 1], [1, 0, 0]], [2, 1]]
MIRRORED = [[[2, 0, 1], [0, 0, 0]], [[1, 1, 0], [0, 0, 1]], [2, 1]]
SAMPLES, BASES = "0 1 1 \n1 0 0 \n0 1 1 \n", "X Z Y \nZ Z Z \nX Z Y \n"
SHADOW = "X 1 Z -1 Y -1 \nZ -1 Z 1 Z 1 \nX 1 Z -1 Y -1 \n"
COMMAS = SHADOW.replace(" \n", "\n").replace(" ", ",")
BRAKET = str({"XZY": Counter(["011", "011"]), "ZZZ": Counter(["100"])})
JSON = '{"XZY": {"011": 2}, "ZZZ": {"100": 1}}'
SAME = {
    "QuCumber": (SAMPLES, BASES),
    "no separators": ("011\n100\n011", "XZY\nzzz\nXZY"),
    "decimal commas": ("0,0;1,0;1,0\n1,0;0,0;0,0\n0,0;1,0;1,0", BASES),
    "decimal commas and spaces": ("0,0 1,0 1,0\n1,0 0,0 0,0\n0,0 1,0 1,0", BASES),
    "pandas": (",0,1,2\n0,0,1,1\n1,1,0,0\n2,0,1,1", "0,1,2\nX,Z,Y\nZ,Z,Z\nX,Z,Y"),
    "R": ('"V1" "V2" "V3"\n"1" 0 1 1\n"2" 1 0 0\n"3" 0 1 1', BASES),
    "titles and notes": ("Run 1\n\nq0,q1,q2,note\n0,1,1,a b\n1,0,0\n0,1,1", "bases\n" + BASES),
    "a title as wide as the rows": ("Time 10 30\n" + SAMPLES, "Date of run\n" + BASES),
    "shadow": (SHADOW,),
    "shadow with its size": ("3\n" + SHADOW,),
    "shadow from a spreadsheet": ("3,,,,,\n" + COMMAS + ",,,,,\n",),
    "shadow with a heading": ("b0,s0,b1,s1,b2,s2\n" + COMMAS,),
    "shadows joined": ("3\nX +1 Z −1 Y -1.0\n3\nz -1 z 1 z 1\nX 1 Z -1 Y -1 # again",),
    "Braket": (BRAKET,),
    "Braket in a list": ("[('XZY', Counter({'011': 2})), ('ZZZ', Counter({'100': 1}))]",),
    "table": ("XZY,011,2\nZZZ,100,1",),
}
BAD = {
    ("0 1 1\n0 2 1",): "line 2, entry 2: '2' is no outcome",
    ("0 x1 1\n0 1 1\n0 1 1",): "line 1, entry 2: 'x1' is no outcome",
    ("nan nan\n0 1\n0 1",): "line 1, entry 1: 'nan'",
    ("0,,1\n0,1,1",): "line 1, entry 2: ''",
    ("1 -1\n-1 1",): "'-1' is no outcome.*0 for \\+1",
    ("0 0.5\n1 1",): "'0.5' is no outcome",
    ("01,1\n10,1",): "'01' is no outcome.*basis,outcome,count",
    ("0 1\n0 1 1\n1 1 1",): "line 1 has 2 entries, where 3 qubits",
    ("11\n100\n101",): "line 1 has 2 entries.*as text",
    ("110101101011011000",): "spreadsheet rounds",
    ("q0,q1,count\n0,1,1\n1,1,1",): "column 'count'",
    ("q2,q1,q0\n0,1,1\n1,1,1",): "q2, q1, q0.*bit_order",
    ("q0,q1,q2\n0,1,\n1,1,",): "nothing in the column 'q2'",
    (SHADOW.replace("-1", "(1)"),): r"line 1, entry 4: '\(1\)' is no eigenvalue",
    ("0 " * 4097,): "limit is 4,096",
    (SAMPLES, "X H Y\nZ Z Z\nX Z Y"): "bases, line 1, entry 2: 'H' is no basis",
    (SAMPLES, "XIY\nZZZ\nXZY"): "bases, line 1, entry 2: 'I' is no basis",
    (SAMPLES, "X Z Y\nZ Z Z"): "3 samples of 3 qubits, but .* 2 bases of 3",
    (SAMPLES, "X Z\nZ Z\nX Z"): "3 bases of 2",
    (SAMPLES, ""): "bases holds no basis",
    (BASES, SAMPLES): "holds bases alone",
    (SHADOW, BASES): "bases_path set to null",
    (JSON, BASES): "bases_path set to null",
    ("4\n" + SHADOW,): "line 1 gives 4 qubits, but the shots have 3",
    ("X 1 Z 0 Y 1\n" + SHADOW,): "line 1, entry 4: '0' is no eigenvalue",
    (SHADOW + "X 1 I 1 Y 1",): "line 4, entry 3: 'I' is no basis",
    (SHADOW + "X 1 Z 1 Y",): "line 4 has 5 entries, where 3 qubits need 6",
    ("Counter({'011': -2})",): "outcome 011: '-2' is no count",
    ("Counter({'012': 2})",): "'012' is no outcome",
    ("Counter({'01': 2})\nCounter({'11': 2})",): "in one dictionary",
    ("Counter({'0 1': 2})",): "Set target.bit_order",
    ("{'XZ': Counter({'01': 2}), 'ZZ': {'01': 1}}",): "Set target.bit_order",
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*texts, order=None, encoding="utf-8", newline=None):
    paths = [Path("shots"), Path("bases")][: len(texts)]
    for path, text in zip(paths, texts, strict=True):
        path.write_text(text, encoding, newline=newline)
    return [column.tolist() for column in read_shots(*paths, bit_order=order)]


@pytest.mark.parametrize("name", SAME)
def test_each_form_has_qubit_0_on_the_left_however_it_is_saved(name):
    assert read(*SAME[name]) == SHOTS
    assert read(*SAME[name], encoding="utf-16", newline="\r\n") == SHOTS


@pytest.mark.parametrize(
    "texts", [SAME["pandas"], SAME["R"], (SHADOW,), (BRAKET,), (JSON,), SAME["table"]]
)
def test_the_bit_order_turns_bases_and_outcomes_of_every_form(texts):
    assert read(*texts, order="first_is_left") == SHOTS
    assert read(*texts, order="first_is_right") == MIRRORED


@pytest.mark.parametrize(
    "text, order, said",
    [
        (JSON, None, "on the right, as in Qiskit"),
        (BRAKET, None, "on the left, as in Braket"),
        (JSON, "first_is_left", "on the left, as target.bit_order"),
        (SAMPLES, None, "taken to be Z"),
    ],
)
def test_the_log_says_what_was_assumed(caplog, monkeypatch, text, order, said):
    monkeypatch.setattr(log, "handlers", [caplog.handler])
    with caplog.at_level(logging.INFO, log.name):
        read(text, order=order)
    assert said in caplog.text


@pytest.mark.parametrize("text", ["0 0 1", "Counter({'001': 1})", "counts: Counter({'001': 1})\n"])
def test_shots_with_no_bases_are_those_of_z(text):
    assert read(text) == [[[0, 0, 0]], [[0, 0, 1]], [1]]


def test_on_one_qubit_a_minus_sign_or_the_size_tells_a_shadow_from_a_table():
    assert read("X 1\nX 1\nX -1") == read("X 0\nX 0\nX 1") == [[[1], [1]], [[0], [1]], [2, 1]]
    assert (read("1\nX 1")[1], read("X 1")[1]) == ([[0]], [[1]])


def test_savetxt_and_shadows_are_read_on_hundreds_of_qubits():
    bits = [0, 1, 1] * 100
    np.savetxt("samples", [bits, bits], header="two shots")
    np.savetxt("letters", [list("XZY" * 100)] * 2, fmt="%s")
    expected = [[[1, 0, 2] * 100], [bits], [2]]
    assert [column.tolist() for column in read_shots("samples", "letters")] == expected
    assert read("300\n" + ("X 1 Z -1 Y -1 " * 100 + "\n") * 2) == expected


@pytest.mark.parametrize("texts", BAD, ids=range(len(BAD)))
def test_a_bad_entry_is_named(texts):
    with pytest.raises(InputError, match=BAD[texts]):
        read(*texts)


@pytest.mark.parametrize(
    "settings",
    [{"bases_path": "b"}, {"bit_order": "first_is_left"}, {"kind": "shots", "bit_order": "big"}],
)
def test_a_setting_that_cannot_apply_is_refused(settings):
    with pytest.raises(InputError, match=list(settings)[-1]):
        antn.Target(**settings)


def test_the_settings_reach_the_fit_and_survive_a_checkpoint_and_the_files_may_move(monkeypatch):
    monkeypatch.setattr(likelihood, "_STEPS", 20)
    # |1> on qubit 0 and |+i> on qubit 1, written with qubit 0 on the right.
    Path("s.txt").write_text("0 1\n" * 50)
    Path("b.txt").write_text("Y Z\n" * 50)
    fixed = "--model.ansatz.backbone=none", "--model.ansatz.bond_dim=1"
    given = "path=s.txt", "bases_path=b.txt", "bit_order=first_is_right"
    options = [f"--model.target.{setting}" for setting in given]
    run, config = Path("run").absolute(), "conf/tomography.yaml"
    assert fit(run, *fixed, *options, config=config) == 0
    assert abs(np.vdot([0, 0, 1, 1j], antn.load(run).to_numpy())) ** 2 / 2 > 0.99
    assert str(Path("b.txt").absolute()) in (run / "config.yaml").read_text()
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    assert main(["test", f"--ckpt_path={run}", "--trainer.default_root_dir=again"]) == 0
    assert result(Path("again"))["log_likelihood"] == result(run)["log_likelihood"]
    for name in ("s.txt", "b.txt"):
        Path("..", name).rename(name)
    assert fit(run, *fixed, *options, config=config) == 0
    assert fit(run, *fixed, *options[:2], config=config) == 2
