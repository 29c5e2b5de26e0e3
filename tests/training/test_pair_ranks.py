"""The natural gradient of a state without layers, whose columns the ranks share out."""

import torch
from amplitudes.pair_states import MODEL, random_pairs, sector
from cli.commands import Process, free_port
from cli.test_ddp import LOOPBACK, assert_statuses

import antn_lightning as antn
from antn_lightning.samplers.site_by_site import SiteBySite
from antn_lightning.training.trainer import ranks
from antn_lightning.training.trainer.runner import SafeRunner
from antn_lightning.wavefunction import Wavefunction


def directions():
    psi = Wavefunction(random_pairs("spiral"), SiteBySite(MODEL.operator)).double()
    psi.core.recentre()
    x, generator = sector(psi.core)[0][:41], torch.Generator().manual_seed(0)
    weights = torch.rand(41, dtype=torch.float64, generator=generator).softmax(0)
    residuals = torch.randn(41, dtype=torch.complex128, generator=generator)
    optimizer, found = antn.Optimizer("sr", lr=1e-30).build(psi), []
    for _ in range(2):  # The second has momentum.
        optimizer.find_direction(psi, x, weights, residuals, SafeRunner())
        ranks.sum_gradients(parameters := list(psi.core.parameters()))
        found += [parameter.grad.flatten().clone() for parameter in parameters]
        optimizer.step()
        psi.core.change.data.zero_()
    return torch.cat(found)


def as_a_rank(rank, port):
    alone = directions()
    torch.distributed.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=2)
    torch.testing.assert_close(directions(), alone)
    return int(not alone.any())


def test_two_ranks_find_the_direction_of_one(tmp_path):
    port = free_port()
    both = [Process(tmp_path / f"log{k}", as_a_rank, k, port, **LOOPBACK) for k in range(2)]
    assert_statuses(both, [0, 0])
