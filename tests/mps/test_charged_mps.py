import numpy as np
import pytest
from physics.oracles import is_right_canonical, kron_matrix, vector_of
from tenpy.algorithms.tebd import RandomUnitaryEvolution
from tenpy.networks.mps import MPS
from tenpy.networks.site import FermionSite, SpinHalfSite, SpinSite

from antn_lightning.errors import InputError
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.physics.space import Conserved

SPINS = ["up", "down", "down", "up", "up", "up"]


def product(site, spins=SPINS, bc="finite"):
    return MPS.from_product_state([site] * len(spins), spins, bc, unit_cell_width=len(spins))


def entangled(site):
    psi = product(site)
    RandomUnitaryEvolution(psi, {"N_steps": 3, "trunc_params": {"chi_max": 8}}).run()
    return psi


def state(mps):
    return vector_of(mps.to_dense_tensors(), mps.order)


@pytest.mark.parametrize("kind", [SpinSite, SpinHalfSite])
@pytest.mark.parametrize("sort_charge", [True, False])
@pytest.mark.parametrize(("conserve", "modulus"), [("Sz", 0), ("parity", 2), (None, 1)])
def test_a_tenpy_state_keeps_its_expectation_values(kind, sort_charge, conserve, modulus):
    psi, sites = entangled(kind(conserve=conserve, sort_charge=sort_charge)), [3, 0, 5, 1, 2, 4]
    mps = ChargedMPS.from_tenpy(psi, sites)
    assert (mps.conserved.value, mps.charge, mps.bond_dim) == (
        modulus,
        0 if modulus else 2,
        max(psi.chi),
    )
    assert is_right_canonical(mps.to_dense_tensors())
    vector = state(mps)
    for term, theirs in [
        ((0.5, "Z0"), [("Sz", 1)]),
        ((1, "S+3 S-2"), [("Sp", 0), ("Sm", 4)]),
        ((0.5, "S-0 Z5 S+4"), [("Sm", 1), ("Sz", 2), ("Sp", 5)]),
    ]:
        ours = np.vdot(vector, kron_matrix(6, [term]) @ vector)
        assert ours == pytest.approx(psi.expectation_value_term(theirs), abs=1e-12)


@pytest.mark.parametrize("form", ["A", "C", ["A", "A", "Th", "B", "G", "B"]])
def test_the_form_of_a_tenpy_state_does_not_matter(form):
    psi = entangled(SpinSite())
    before = state(ChargedMPS.from_tenpy(psi))
    psi.convert_form(form)
    assert np.allclose(state(ChargedMPS.from_tenpy(psi)), before, atol=1e-12)


def test_a_tenpy_state_in_no_form_is_the_product_of_its_tensors():
    psi = entangled(SpinHalfSite(None))
    psi.set_B(2, psi.get_B(2).scale_axis(np.arange(1.0, 9), "vR"), form=None)
    expected = vector_of([psi.get_B(k, None).to_ndarray() for k in range(6)])
    assert np.allclose(state(ChargedMPS.from_tenpy(psi)), expected / np.linalg.norm(expected))


def test_the_charge_counts_down_spins():
    mps = ChargedMPS.from_tenpy(product(SpinSite()))
    assert mps.sizes == [{q: 1} for q in (0, 0, 1, 2, 2, 2, 2)]
    assert state(mps)[0b011000] == pytest.approx(1)


def test_dense_tensors_of_any_scale_keep_their_state_and_phase():
    rng = np.random.default_rng(0)
    tensors = [rng.normal(size=(a, 2, b, 2)) @ [1, 1j] for a, b in [(1, 5), (5, 3), (3, 1)]]
    expected = vector_of(tensors)
    mps = ChargedMPS.from_dense_tensors([1e200 * tensor for tensor in tensors])
    assert np.allclose(state(mps), expected / np.linalg.norm(expected))
    with pytest.raises(InputError, match="mixes charges"):
        ChargedMPS.from_dense_tensors(tensors, conserved=Conserved.Z2)
    with pytest.raises(InputError, match="zero everywhere"):
        ChargedMPS.from_dense_tensors(
            [np.eye(4)[0].reshape(1, 2, 2), np.eye(4)[3].reshape(2, 2, 1)]
        )


def test_arrays_survive_a_file_and_damage_is_refused(tmp_path):
    mps = ChargedMPS.from_tenpy(entangled(SpinSite()), [5, 4, 3, 2, 1, 0])
    np.savez(tmp_path / "mps.npz", **mps.to_arrays())
    arrays = dict(np.load(tmp_path / "mps.npz"))
    assert np.array_equal(state(ChargedMPS.from_arrays(arrays)), state(mps))
    block = arrays.pop("block_2_1_0")
    for change in [{}, *({"block_2_1_0": bad} for bad in (block[1:], block * np.nan, 2 * block))]:
        with pytest.raises(InputError, match="damaged"):
            ChargedMPS.from_arrays(arrays | change)


@pytest.mark.parametrize(
    ("make", "sites", "message"),
    [
        (lambda: [np.ones((1, 2, 1))], None, "a list is not"),
        (lambda: product(SpinSite(), bc="infinite"), None, "bc_MPS = 'finite'"),
        (lambda: product(FermionSite(), [0, 1]), None, "FermionSite"),
        (lambda: product(SpinSite()), [0, 1, 2, 3, 4, 4], "sites = .* not a permutation"),
    ],
)
def test_other_things_are_refused_with_a_way_out(make, sites, message):
    with pytest.raises(InputError, match=message):
        ChargedMPS.from_tenpy(make(), sites)
