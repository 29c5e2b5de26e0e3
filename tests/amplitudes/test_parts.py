"""Each combination of parts is rebuilt from its description and its weights."""

import json

import numpy as np
import pytest
import torch
from helpers import TINY, all_configurations, guided_state, random_state

from antn_lightning import J1J2, Ansatz, InputError, Lattice
from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.amplitudes.parts import Context, build, describe, seeded
from antn_lightning.amplitudes.product import Product
from antn_lightning.amplitudes.projected import Projected, Symmetrised
from antn_lightning.amplitudes.stepped import Stepped
from antn_lightning.ansatz.settings import build_antn
from antn_lightning.mps.charged.mps import ChargedMPS
from antn_lightning.mps.dense import random_mps
from antn_lightning.samplers.base import Direct, FromPrior
from antn_lightning.samplers.rejection import Rejection
from antn_lightning.wavefunction import Wavefunction

RING = Lattice(4, "periodic")
H, SHIFT, FLIP = J1J2(RING), [([1, 2, 3, 0], False)], [([0, 1, 2, 3], True)]
CONTEXT = Context(RING, H, lambda: build_antn(Ansatz(**TINY), RING))


def antn(flip_sign=0):
    psi = random_state(RING).base
    psi.set_flip_sign(flip_sign)
    return psi


def product():
    tensors = random_mps(4, 2, np.random.default_rng(0))
    prior = BlockedMPS.from_mps(ChargedMPS.from_dense_tensors(tensors, [2, 0, 1, 3]), torch.float64)
    return Product(prior, guided_state(RING, modulus=1).base)


def guided(**design):
    sampler = guided_state(RING, **design).sampler
    sampler.n_candidates = 5
    return sampler


def stepped(base):
    with seeded(1):
        phi = Stepped(base, H.operator, width=5, unit=3.0, unprojected_energy=-1.5)
        torch.nn.init.normal_(phi.step.head.weight)
    return phi


STATES = {
    "free flip": lambda: (antn(-1), Direct()),
    "symmetrised": lambda: (Symmetrised(antn(), SHIFT, [-1], flip_sign=-1), Direct()),
    "nested": lambda: (Projected(Projected(antn(), SHIFT, [1j]), FLIP, [-1]), Direct()),
    "product": lambda: (product(), FromPrior()),
    "projected product": lambda: (Projected(product(), SHIFT, [-1j]), FromPrior()),
    "guided product": lambda: (product(), guided(modulus=1, is_flip_symmetric=True)),
    "stepped ANTN": lambda: (stepped(Projected(antn(), SHIFT, [1])), Rejection(Direct())),
    "stepped network": lambda: (stepped(guided_state(RING).base), guided(is_uniform=False)),
}


@pytest.mark.parametrize("name", STATES)
def test_a_rebuilt_state_has_the_same_amplitudes_samples_and_weights(name):
    psi, x = Wavefunction(*STATES[name]()), all_configurations(4)
    copy = build(json.loads(json.dumps(describe(psi))), CONTEXT).double()
    copy.load_state_dict(psi.state_dict())
    assert json.dumps(describe(copy)) == json.dumps(describe(psi))
    found, expected = ([s.log_psi(x), *s.batch((0,), range(20))[:3]] for s in (copy, psi))
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_an_unknown_kind_is_refused_with_the_way_out():
    with pytest.raises(InputError, match="unknown kind 'pfaffian'. Import the module"):
        build({"kind": "state", "base": {"kind": "pfaffian"}}, CONTEXT)
