import pytest

from antn_lightning import InputError
from antn_lightning.formats.shots import read_shots

LONG = "Z" * 18
SAME = {
    "counts": "basis,outcome,count\nXZY,011,2\nZZZ,100,1\nZZZ,000,0",
    "one to a row": "basis,outcome\nXZY,011\nZZZ,100\nxzy,011\n",
    "no heading": "XZY 011 2\nZZZ 100 1",
    "a commented heading": "# count outcome basis\n2 011 XZY\n1 100 ZZZ",
    "a title, and other names": "Run 7\n\nBitstring;Shots;Pauli basis\n011;2,0;XZY\n100;1,0;ZZZ",
    "dropped zeros": "basis,outcome,count\nXZY,11,2\nZZZ,100,1",
    "pandas": ",basis,outcome,count\n0,XZY,11.0,2.0\n1,ZZZ,100.0,1.0",
    "R": '"basis" "outcome" "count"\n"1" "XZY" "011" 2\n"2" "ZZZ" "100" 1',
    "marked as text": 'basis,outcome,count\nXZY,="011",2\nZZZ,\'100,1',
    "two files joined": "basis,outcome,count\nXZY,011,2\nbasis,outcome,count\nZZZ,100,1",
    "Qiskit": '# job 7\n {"YZX": {"110": 2}, "ZZZ": {"001": 1}}',
    "registers and hex": '[{"basis": "YZX", "counts": {"1 10": 2}}, ["ZZZ", {"0x1": 1}]]',
    "printed": "{'YZX': {'110': np.int64(1)}, 'ZZZ': {'001': 1}, 'YZX': {'110': 1}}",
}
BAD = {
    "": "holds no shots",
    "XZY,011,0": "from 1 to",
    "basis,outcome\nXIY,011\nXZY,011": "line 2: 'XIY' is no basis",
    "XZY,011\nXZ,01": "line 2: 'XZ' is no basis",
    "XZY,011\nXZY,11": "line 2.*others kept their leading zeros",
    "XZY,0110": "no outcome for 3 qubits",
    "XZY,5": "Write 0 for",
    f"{LONG},1.10101E+17": "formatted as text",
    f"{LONG},110101101011011000\n{LONG},11010110101101100": "spreadsheet rounds",
    "XZY,011,0.25": "not a probability",
    "XZY,011,-1": "no count",
    "XZY;011;1.000": "no count",
    "XZY,011,2\nXZY,011": "line 2 has 2 cells",
    "basis,outcome,count\nXZY,011,1,200": "line 2 has 4 cells",
    "basis,outcome,weight\nXZY,011,2": "column 'weight'",
    "basis,outcome,count,count\nXZY,011,2,3": "repeated",
    "0,XZY,011,2": "does not name its columns",
    '[{"011": 2}, {"110": 1}]': "its basis",
    '{"XZY": {"11": 2}}': "one bit for each qubit",
    "{'XZY': {11: 2}}": "in quotes",
    '{"XZY": {"011": 0.5}}': "not a probability",
    '{"XZY": {"011": 2}': "not valid JSON",
    "[" * 100_000: "not valid JSON",
}


def read(folder, text):
    (folder / "shots").write_text(text)
    return [column.tolist() for column in read_shots(folder / "shots")]


@pytest.mark.parametrize("name", SAME)
def test_each_form_gives_the_same_shots(tmp_path, name):
    assert read(tmp_path, SAME[name]) == [[[1, 0, 2], [0, 0, 0]], [[0, 1, 1], [1, 0, 0]], [2, 1]]


def test_counts_with_no_basis_are_those_of_z(tmp_path):
    assert read(tmp_path, '{"001": 3}') == [[[0, 0, 0]], [[1, 0, 0]], [3]]


def test_long_outcomes_that_lost_only_their_leading_zeros_are_restored(tmp_path):
    assert read(tmp_path, f"{LONG},{'1' * 17}")[1] == [[0] + [1] * 17]


@pytest.mark.parametrize("text", BAD, ids=range(len(BAD)))
def test_what_could_be_misread_is_refused(tmp_path, text):
    with pytest.raises(InputError, match=BAD[text]):
        read(tmp_path, text)
