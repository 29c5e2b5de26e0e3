"""The amplitude that docs/architecture.md adds, through every stage, against dense algebra."""

import re
from pathlib import Path

import numpy as np
from helpers import all_configurations, dense, index_of, kron_matrix, quiet_trainer

import antn_lightning as antn
from antn_lightning import amplitudes
from antn_lightning.amplitudes import parts
from antn_lightning.amplitudes.blocked import BlockedMPS
from antn_lightning.amplitudes.product import Product
from antn_lightning.amplitudes.projected import Projected
from antn_lightning.amplitudes.stepped import Stepped
from antn_lightning.mps.dmrg import dmrg
from antn_lightning.physics.space import Space
from antn_lightning.samplers.base import FromPrior
from antn_lightning.training.pool import Pool
from antn_lightning.wavefunction import Wavefunction

PAGE = (Path(__file__).parents[2] / "docs/architecture.md").read_text("utf-8")
DEFINITION, USE = re.findall(
    r"^```py\w*\n(.*?)^```", PAGE.split("## Add an amplitude")[1], re.S | re.M
)[:2]
PARTS = BlockedMPS, Product, Projected, Stepped, dmrg, Space, FromPrior, Pool, Wavefunction


def test_one_file_is_trained_projected_stepped_saved_and_loaded(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model, mirror = antn.J1J2(antn.Lattice((2, 4)), j2=0.3), [4, 5, 6, 7, 0, 1, 2, 3]
    names = {part.__name__: part for part in PARTS} | {"Trainer": quiet_trainer, "antn": antn}
    exec(DEFINITION + USE, names := names | {"model": model, "mirror": mirror})

    del parts._KINDS["jastrow"]  # so that loading has to find it in the folder
    (tmp_path / "jastrow.py").write_text(DEFINITION)
    monkeypatch.setattr(amplitudes, "__path__", [*amplitudes.__path__, str(tmp_path)])
    state, matrix = antn.load("stepped.ckpt"), kron_matrix(8, model.operator.terms)

    projected, loaded = names["projected"], state.to_numpy()
    vectors = [*map(dense, (names["prior"], projected.base, projected)), loaded]
    energies = [(np.vdot(v, matrix @ v) / np.vdot(v, v)).real for v in vectors]
    assert (np.diff([*energies, np.linalg.eigvalsh(matrix)[0]]) < -0.01).all()
    trained = dense(names["stepped"])
    np.testing.assert_allclose(loaded, trained / np.linalg.norm(trained), atol=1e-6)
    np.testing.assert_allclose(
        loaded[index_of(all_configurations(8)[:, mirror])], loaded, atol=1e-6
    )
    found = state.expect(model, 4000, seed=0)
    assert abs(found.mean - energies[-1]) < 4 * found.error
