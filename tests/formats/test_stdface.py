"""Standard mode files. HPhi's numbers are from test/*.sh of github.com/issp-center-dev/HPhi."""

import json
import logging
from collections import Counter

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import eigsh

from antn_lightning.errors import InputError
from antn_lightning.formats.stdface import is_stdface, read_stdface
from antn_lightning.formats.text import read_text
from antn_lightning.physics.lattice import Lattice, Tiling

RING = "model=Spin lattice=chain L=4 2Sz=0 J=1"
FREE = "model=SpinGC lattice="


def read(settings):
    """Read a file with one line for each word."""
    return read_stdface("\n".join(settings.split()), "stan.in")


def bonds(model):
    """Yield i, j and the matrix of each bond in the cluster."""
    tiling = Tiling(Lattice(**model["lattice"]))
    for entry in model["exchange"]:
        (a, b), coupling = entry["sites"], np.array(entry["J"])
        assert len(entry["cell"]) == tiling.cells.shape[1]
        starts, ends = tiling.site(tiling.cells, a), tiling.site(tiling.cells + entry["cell"], b)
        matrix = coupling if coupling.ndim == 2 else coupling * np.eye(3)
        yield from ((i, j, matrix) for i, j in zip(starts, ends, strict=True) if j >= 0)


def ground_state(settings):
    """Return the lowest energy, and the mean of Sx, Sy and Sz on each site."""
    found = read(settings)
    model, total_sz = found["hamiltonian"], found["ansatz"]["total_sz"]
    s, n = model["spin"], Lattice(**model["lattice"]).n_sites
    m = np.arange(s, -s - 1, -1)
    up, d = np.diag(np.sqrt(s * (s + 1) - m[1:] * (m[1:] + 1)), 1), len(m)
    spins = [
        [
            sparse.kron(sparse.kron(sparse.eye(d**i), one), sparse.eye(d ** (n - 1 - i)), "csr")
            for one in map(sparse.csr_array, [(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])
        ]
        for i in range(n)
    ]
    h = sum(
        model["anisotropy"] * z @ z - model["hx"] * x - model["hy"] * y - model["hz"] * z
        for x, y, z in spins
    )
    for i, j, matrix in bonds(model):
        h += sum(matrix[a, b] * spins[i][a] @ spins[j][b] for a, b in np.argwhere(matrix))
    sz = sum(z for _, _, z in spins).diagonal()
    kept = np.arange(d**n) if total_sz is None else np.flatnonzero(sz == total_sz)
    h, state = h[kept][:, kept], np.zeros(d**n, complex)
    energies, states = np.linalg.eigh(h.toarray()) if len(kept) < 100 else eigsh(h, 1, which="SA")
    state[kept] = states[:, 0]
    return energies[0], np.array([[np.vdot(state, o @ state).real for o in site] for site in spins])


@pytest.mark.parametrize(
    ("settings", "energy"),
    [
        pytest.param(FREE + "chain L=8 J=1.0 Gamma=0.5", -3.6510934089, id="fulldiag_spingc_gamma"),
        pytest.param(
            "model=Spin lattice=triangular a0w=3 a0l=0 a1w=-1 a1l=2 J=1.0 2Sz=0",
            -4.5,
            id="fulldiag_spin_tri",
        ),
        pytest.param(
            "model=Spin lattice=kagome a0w=1 a0l=1 a1w=-1 a1l=2 J0=1.0 J1=0.5 J2=0.5 2Sz=1",
            -3.0170209179016370,
            id="lanczos_spin_kagome",
        ),
        pytest.param(
            "model=Spin lattice=ladder L=3 W=2 J0=1.0 J1=1.0 2Sz=0 2S=3",
            -18.1042786817898147,
            id="lanczos_genspin_ladder",
        ),
    ],
)
def test_ground_energies_are_those_of_hphi(settings, energy):
    assert ground_state(settings)[0] == pytest.approx(energy, abs=1e-8)


def test_the_kitaev_model_in_a_field_has_the_energy_and_magnetisation_of_hphi():
    # lanczos_spingc_honey
    energy, spins = ground_state(FREE + "Honeycomb W=2 L=3 J0x=-1 J1y=-1 J2z=-1 h=1")
    assert (energy, spins[:, 2].sum()) == pytest.approx((-7.747916779406598, 5.8364467634304367))


def test_a_ladder_with_full_matrices_has_the_energy_of_hphi():
    # lanczos_genspingc_ladder
    energy, _ = ground_state(
        FREE + "ladder L=2 W=2 2S=3 J0x=1.0 J0y=-1.1 J0z=1.3 J0xy=0.7 J0yz=2.1 J0zx=0.5 J0xz=-1.2 "
        "J0yx=-1.45 J0zy=-1.1 J1x=0.9 J1y=1.11 J1z=1.32 J1xy=0.87 J1yz=2.01 J1zx=1.0 J1xz=-1.3 "
        "J1yx=0.65 J1zy=1.7"
    )
    assert energy == pytest.approx(-33.4627318795787474, abs=1e-8)


@pytest.mark.parametrize(
    ("settings", "energy"),
    [
        ("chain L=8 J=1 J'=0.5", -3 / 8 * 8),  # Majumdar and Ghosh
        ("chain L=4 J=1 2S=2", -6),  # (S_A + S_B)^2 / 2 - S_A (S_A + 1), with S_A = 2
        ("chain L=4 2S=2 D=-0.5", -2),
        ("chain L=6 J''=1", 3 * 2 * -3 / 4),  # three pairs, each bonded twice
        ("square W=2 L=2 J=1", 2 * -2),  # a ring of four with every bond twice
        ("square W=4 L=1 J0=1", -2),
        ("square W=1 L=4 J1=1", -2),
        ("ladder W=1 L=4 J0=7 J1=1", -2),
        ("ladder W=3 L=1 J0=1", -1),  # an open chain of three
        ("cubic W=2 L=2 Height=2 J''=1", 4 * 8 * -3 / 4),  # four pairs, each bonded eight times
        ("fcc a0W=-1 a0L=1 a0H=1 a1W=1 a1L=-1 a1H=1 a2W=1 a2L=1 a2H=-1 J=1", 4 * -3 / 2),
        ("pyrochlore W=1 L=1 Height=1 J=1 2S=2", 2 * -4),  # a tetrahedron with every bond twice
    ],
)
def test_ground_energies_are_the_closed_forms(settings, energy):
    assert ground_state(FREE + settings)[0] == pytest.approx(energy)


def test_a_free_spin_points_along_the_field():
    _, spins = ground_state(FREE + "chain L=1 2S=2 Gamma=2 Gamma_y=-3 h=6")
    assert spins[0] == pytest.approx(np.array([2, -3, 6]) / 7)


@pytest.mark.parametrize(
    ("name", "coupling", "squared_distance", "neighbours"),
    [
        (name, "J" + "'" * primes, *shell)
        for name, shells in {
            "chain": [(1, 2), (4, 2), (9, 2)],
            "square W=7": [(1, 4), (2, 4), (4, 4)],
            "triangular W=7": [(1, 6), (3, 6), (4, 6)],
            "honeycomb W=7": [(1, 3), (3, 6), (4, 3)],
            "kagome W=7": [(1, 4), (3, 4)],
            "cubic W=3 Height=4": [(1, 6), (2, 12), (3, 8)],
            "fcc W=3 Height=4": [(1, 12), (2, 6)],
            "pyrochlore W=3 Height=4": [(1, 6)],
        }.items()
        for primes, shell in enumerate(shells)
    ],
)
def test_a_coupling_covers_its_shell_once(name, coupling, squared_distance, neighbours):
    model = read(f"{FREE}{name} L=8 {coupling}=1")["hamiltonian"]
    lattice = Lattice(**model["lattice"])
    cell, pairs = lattice.unit_cell, [frozenset(bond[:2]) for bond in bonds(model)]
    for entry in model["exchange"]:
        a, b = entry["sites"]
        vector = entry["cell"] @ cell.vectors + cell.sites[b] - cell.sites[a]
        assert vector @ vector == pytest.approx(squared_distance)
    assert len(set(pairs)) == len(pairs)
    counts = Counter(site for pair in pairs for site in pair)
    assert counts == dict.fromkeys(range(lattice.n_sites), neighbours)


@pytest.mark.parametrize(
    ("settings", "start", "ends"),
    [
        ("square W=3 L=4 J0xy=1", 2, [0]),
        ("square W=3 L=4 J1xy=1", 2, [5]),
        ("square W=3 L=4 J1'xy=1", 0, [10]),
        ("ladder W=3 L=4 J0xy=1", 2, []),
        ("ladder W=3 L=4 J2xy=1", 0, [4]),
        ("ladder W=3 L=4 J2'xy=1", 0, [10]),
        ("honeycomb W=3 L=4 J2xy=1", 1, [6]),
        ("kagome W=3 L=4 J0xy=1", 1, [2, 32]),
        ("cubic W=3 L=4 Height=5 J2xy=1", 0, [12]),
        ("pyrochlore W=3 L=4 Height=5 J0xy=1", 1, [4]),
    ],
)
def test_sites_are_counted_along_w_first_and_bonds_keep_their_direction(settings, start, ends):
    found = list(bonds(read(FREE + settings)["hamiltonian"]))
    assert [j for i, j, _ in found if i == start] == ends
    assert found[0][2].tolist() == [[0, 1, 0], [0, 0, 0], [0, 0, 0]]


def test_settings_are_primitives_that_replace_every_part_of_another_lattice():
    found = read("model=Spin lattice=square W=3 L=5 2Sz=-1 J0x=1 J0y=1 J0z=2 J1=3 h=0.1 D=0.2")
    lattice = {"geometry": "square", "shape": [5, 3], "boundary": "periodic"}
    assert json.loads(json.dumps(found)) == {
        "hamiltonian": {
            "kind": "exchange",
            "units": "spin",
            "spin": 0.5,
            "lattice": lattice | {"cell": None, "supercell": None},
            "exchange": [
                {"sites": [0, 0], "cell": [0, 1], "J": [1, 1, 2]},
                {"sites": [0, 0], "cell": [1, 0], "J": 3},
            ],
            **{"hx": 0, "hy": 0, "hz": 0.1, "anisotropy": 0.2},
        },
        "ansatz": {"total_sz": -0.5},
    }


def test_a_dzyaloshinskii_moriya_vector_along_z_conserves_sz():
    energy, _ = ground_state("model=Spin lattice=ladder W=2 L=1 2Sz=0 J0xy=1 J0yx=-1")
    assert energy == pytest.approx(-0.5)


@pytest.mark.parametrize("name", ["SpinGCCMA", "SpinGCBoost"])
def test_the_other_grand_canonical_models_are_spingc(name):
    assert read(f"model={name} lattice=chain L=8 J=1") == read(FREE + "chain L=8 J=1")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_case_spaces_quotes_comments_and_windows_change_nothing(tmp_path, encoding):
    text = '// L = 9\n\nMODEL="spin"\n\tLattice = “Chain Lattice”\nl = 4.0 // W = 2\n2 Sz = 0;\n'
    (path := tmp_path / "ring.txt").write_text(
        text + "j = +1.\nJ’ = – 5E-1", encoding, None, "\r\n"
    )
    text = read_text(path, 1000)
    assert is_stdface(path.name, text)
    assert read_stdface(text, path.name) == read(RING + " J'=-0.5")


def test_full_width_letters_are_read_as_ascii():
    assert read("model＝Ｓｐｉｎ lattice=chain L=４ 2Sz=0 Ｊ=1") == read(RING)


def test_solver_keys_and_neutral_values_are_ignored_in_one_log_line(caplog):
    extra = "method=CG Lanczos_max=9 exct=1 NVMCSample=9 Lsub=2 NSPStot=0 ncond=0 phase0=0.0 a=2"
    with caplog.at_level(logging.INFO, "antn_lightning"):
        assert read(f"{RING} {extra}") == read(RING)
    (message,) = caplog.messages
    assert all(word.split("=")[0] in message for word in extra.split())


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("method=TPQ", "finite temperature"),
        ("method=Time-Evolution", "time evolution"),
        ("dt=0.1", "time evolution"),
        ("CalcSpec=Normal", "spectra"),
        ("exct=2", "spectrum command"),
        ("NSPStot=1", "total spin"),
        ("HamIO=In", "another file"),
        ("t'=1", "electrons"),
        ("U=4", "electrons"),
        ("phase0=180", "boundary phase"),
        ("J2=0.5", "Use J, J', J'', J0"),
        ("hz=1", "For a field"),
        ("W=2", "set by L"),
        ("a0W=2", "set by L"),
        ("Gama=1", "spelling"),
        ('J"=1', "spelling"),
        ("l=6", "repeats the key of line 3"),
        ("J0=1", "J on line 5 both set J0"),
        ("Jz=1", "J on line 5 both set J0"),
        ("J0xy=1", "J on line 5 both set J0"),
        ("Gamma=1", "SpinGC"),
        ("J'x=1", "SpinGC"),
        ("J'zy=1", "SpinGC"),
        ("2S=0", "whole number"),
        ("2S=1.5", "whole number"),
        *((f"h={value}", "finite number") for value in ["1/2", "0,5", "1d-1", "nan", "1e999"]),
    ],
)
def test_a_key_that_cannot_be_honoured_is_refused_by_name_and_line(line, why):
    with pytest.raises(InputError) as error:
        read(f"{RING} {line}")
    assert str(error.value).startswith(f"stan.in, line 6: {line.replace('=', ' = ')} ")
    assert why in str(error.value)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("", "has no model"),
        ("model=Hubbard lattice=chain", "line 1: model = Hubbard"),
        (FREE + "wannier90", "line 2: lattice = wannier90"),
        (FREE + "square J=1", "has no L"),
        (FREE + "ladder L=4", "has no W"),
        (FREE + "ladder L=4 W=2 J=1", "J = 1 is not a coupling"),
        (FREE + "kagome L=2 W=2 J''=1", "J'' = 1 is not a coupling"),
        (FREE + "square L=4 W=4 Height=2", "Height = 2 does not apply"),
        (FREE + "square L=4 W=4 Jx=1 J1z=1", "J1z = 1 and Jx on line 5"),
        (FREE + "square L=4 a0W=4", "a0W = 4 and L both"),
        (FREE + "square a0W=2 a0L=2 a1W=1 a1L=1", "independent"),
        (FREE + "square L=100 W=100", "10,000 sites"),
        (FREE + "square L=4 J=1", "J = 1 couples a site to itself"),
        (FREE + "chain L=3 J''=1", "J'' = 1 couples a site to itself"),
        (FREE + "square a0W=1 a0L=1 a1W=-3 a1L=3 J'=1", "itself .* bond J0'"),
        (FREE + "chain L=4 2Sz=0", "2Sz = 0 fixes Sz"),
        (FREE + "chain L:4", "line 3: 'L:4' is not key = value"),
        ("model=Spin lattice=chain L=4", "has no 2Sz"),
        ("model=Spin lattice=chain L=5 2Sz=0", "odd number from -5 to 5"),
        ("model=Spin lattice=chain L=5 2S=2 2Sz=12", "even number from -10 to 10"),
    ],
)
def test_an_incomplete_or_contradictory_file_is_refused(settings, message):
    with pytest.raises(InputError, match=f"^stan.in.*{message}"):
        read(settings)


def test_a_config_is_not_taken_for_a_standard_mode_file():
    config = "# model = Spin\nmodel:\n  hamiltonian: {lattice: {shape: 4}}\n"
    assert not is_stdface("config", config)
    assert not is_stdface("stdface.yaml", "model = Spin")
    assert is_stdface("runs/StdFace.def", "")
