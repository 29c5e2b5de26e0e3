import pytest

from antn_lightning.errors import InputError
from antn_lightning.formats.model import read_model
from antn_lightning.formats.text import read_text


def edges_of(tmp_path, text):
    (tmp_path / "edges.csv").write_text(text, "utf-8")
    return list(map(tuple, read_model(str(tmp_path / "edges.csv"), None, 4).edges))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
    + ["cp1252"],
)
def test_every_common_encoding_gives_the_same_text(tmp_path, encoding, newline):
    (tmp_path / "file").write_bytes(f"# Néel{newline}1 Z0{newline}".encode(encoding))
    assert read_text(tmp_path / "file", 100) == "# Néel\n1 Z0\n"


@pytest.mark.parametrize(
    "name, message",
    [("absent", "does not exist"), (".", "folder"), ("zip", "not a text"), ("big", "larger")],
)
def test_what_is_not_a_small_text_file_is_refused(tmp_path, name, message):
    (tmp_path / "zip").write_bytes(b"PK\x03\x04\x14\x00\x06\x00")
    (tmp_path / "big").write_text("x" * 101)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name, 100)


@pytest.mark.parametrize(
    "text",
    [
        "0,1,0.5\n2,3,-1",
        "0;1;0,5\n\n;;\n2;3;\u22121\n",
        "sep=;\nMy bonds;;\n\nWeight;I;J\n0,5;0;1\n-1;2;3\n",
        "i\tj\tJ\n0\t1\t0,5\n2\t3\t-1\n",
        "J,i,j\n0.5,0,1\n-1,2,3\n",
        '"source","target","weight","note"\n"0","1","0,5","a, b"\n"2","3","-1",""\n',
        "# weight i j\n5.0e-01 0.0e+00 1.0e+00\n-1  2  3\n",
        "Couplings of 2024\n,0,1,.5,\n,2.0,3.0,-1,\n",
        ",i,j,weight\n0,0,1,0.5\n1,2,3,-1\n",
    ],
)
def test_an_edge_list_reads_the_same_however_it_was_saved(tmp_path, text):
    assert edges_of(tmp_path, text) == [(0, 1, 0.5), (2, 3, -1.0)]


def test_weights_are_one_without_a_weight_column(tmp_path):
    assert edges_of(tmp_path, "from,to\n0,1\n") == [(0, 1, 1.0)]


@pytest.mark.parametrize(
    "text, message",
    [
        ("0,1,0,5\n0,2,1,5\n", "line 1.*more than 3 columns"),
        ("i,j,w\n0,1,0,5\n", "line 2.*more than 3 columns"),
        ("0,1,0.5\n2,3\n", "line 2.*not a weight"),
        ("O,l,0.5\n2,3,1\n", "line 1.*neither"),
        ("O,l,0.5\ni,j,w\n2,3,1\n", "line 1.*neither"),
        ("0,1,1\ni,j,w\n2,3,1\n", "line 2.*not a site"),
        ("i,j,w\nx,y,z\n2,3,1\n", "line 2.*neither"),
        ("Gewicht;von;nach\n1;2;3\n", "line 1.*neither"),
        ("i,j,Jz\n0,1,2\n", "neither one weight nor all"),
        ('0,1,"1,250"\n', "thousands"),
        ("0;1;0,5\n2;3;1.250\n", "line 2.*thousands"),
        ("0,1,1\n\n3,4,1\n", "line 3.*out of range"),
        ("1,1,1\n", "itself"),
        ("0,1,1e999\n", "finite"),
        ("", "no edges"),
    ],
)
def test_a_doubtful_row_is_refused_and_never_dropped(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        edges_of(tmp_path, text)
