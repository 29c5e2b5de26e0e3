"""What the first rank sends, replayed to another. tests/cli/test_ddp.py has real processes."""

import tracemalloc

import numpy as np
import pytest
import torch

from antn_lightning.training.trainer import ranks


def sent_by_the_first(value, patch, keep):
    patch.setattr(ranks.dist, "broadcast_object_list", lambda message: keep(message[0]))
    assert ranks.broadcast(value) is value


def received(pieces, patch):
    patch.setattr(ranks, "rank", lambda: 1)
    patch.setattr(ranks.dist, "broadcast_object_list", lambda m: m.__setitem__(0, pieces.pop(0)))
    value = ranks.broadcast(None)
    assert not pieces  # or the ranks' next collectives would not match
    return value


def with_peak(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("piece_bytes", [1, 7, 2**24])
def test_a_value_arrives_whole_in_pieces_of_any_size(monkeypatch, piece_bytes):
    monkeypatch.setattr(ranks, "_PIECE_BYTES", piece_bytes)
    pieces, array = [], np.arange(60.0).reshape(3, 4, 5)
    value = [array, array.T, array[:, ::2], np.zeros(0), torch.ones(3), {"a": None}]
    sent_by_the_first(value, monkeypatch, pieces.append)
    found = received(pieces, monkeypatch)
    np.testing.assert_equal([*found[:4], found[5]], [*value[:4], value[5]])
    assert torch.equal(found[4], value[4]) and found[0].flags.writeable


def test_no_rank_holds_a_large_state_twice(monkeypatch):
    monkeypatch.setattr(ranks, "_PIECE_BYTES", 2**16)
    blocks, size, pieces = [np.full((500, 250), k, float) for k in range(8)], 8_000_000, []
    assert with_peak(lambda: sent_by_the_first(blocks, monkeypatch, len))[1] < 0.1 * size
    sent_by_the_first(blocks, monkeypatch, pieces.append)
    found, peak = with_peak(lambda: received(pieces, monkeypatch))
    assert peak < 1.1 * size and np.array_equal(found, blocks)
