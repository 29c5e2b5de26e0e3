import re
import runpy
from pathlib import Path

import numpy as np
import pytest

VARBENCH = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks/varbench.py"))
PUBLISHED = VARBENCH["published"]()
NEIGHBOURS = {"chain": 2, "triangular": 6, "pyrochlore": 6}


def test_every_instance_has_the_sites_and_the_coordination_of_its_name():
    for name in PUBLISHED:
        geometry, sites, ends = re.search(r"/([a-z]+).*?_(\d+)_([OP])", name).groups()
        lattice = VARBENCH["model"](name).lattice
        counts = np.bincount(np.ravel(lattice.bonds()))
        assert len(counts) == int(sites) and counts.max() == NEIGHBOURS.get(geometry, 4)
        assert (counts.min() == counts.max()) == (ends == "P")


@pytest.mark.parametrize("name", ["TFIsing/chain_10_P_1", "J1J2/square_16_P_0.7"])
def test_an_instance_has_its_published_exact_energy(name):
    found = VARBENCH["diagonalised"](VARBENCH["model"](name))
    assert found == pytest.approx(PUBLISHED[name]["exact"], abs=1e-6)
