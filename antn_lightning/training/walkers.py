"""Training samples of a pair product, from Markov chains that go on from step to step."""

from typing import Any, cast

import torch
from torch import Tensor

from antn_lightning.amplitudes.lanczos import Lanczos
from antn_lightning.amplitudes.pair_product import PairProduct
from antn_lightning.samplers.conditionals import candidates
from antn_lightning.samplers.lanczos import weighed
from antn_lightning.samplers.site_by_site import SiteBySite
from antn_lightning.samplers.streams import Batch, Draw, Stream, share, uniforms
from antn_lightning.training.data import SampleDataModule
from antn_lightning.training.trainer import ranks

_FIRST_SWEEPS, _SWEEPS = 8, 1  # before the first step, and before each other


class Walkers(SampleDataModule):
    """The chains follow the unprojected state, and a resumed fit starts new ones.

    A reported energy never comes from these.
    """

    _x: Tensor | None = None

    def _draw(self, stream: Stream, rows: range) -> Batch:
        if stream != Stream.TRAIN:
            return super()._draw(stream, rows)
        module: Any = self._module
        psi, sampler = cast(PairProduct, module.psi.core), cast(SiteBySite, module.psi.sampler)
        rows, key = share(rows, ranks.rank(), ranks.count()), (module.seed, stream, module.steps)
        with module.runner.phase("local values"), torch.no_grad():
            if is_first := self._x is None:
                self._x = candidates(psi, uniforms((*key, 0), rows, psi.n_sites, psi.device))[0]
                self._blurred = Lanczos(module.psi.base, module.operator)
            seeds, uniform = uniforms(key, rows, 2, psi.device).T
            self._x = sampler.walk(psi, self._x, seeds, _FIRST_SWEEPS if is_first else _SWEEPS)
            return weighed(self._blurred, Draw(self._blurred.random_image(self._x, uniform)))
