"""Every load and store of an interpreted launch, checked against its buffers and for races."""

from unittest.mock import patch

import numpy as np
import torch
from triton.runtime.interpreter import interpreter_builder as builder

from hazetorch.kernels.cuda.runtime import launch


class Accesses:
    """A phase is the part of a program between two barriers. Its threads may run in any order."""

    def __init__(self, args):
        tensors = [x for x in args if isinstance(x, torch.Tensor)]
        self.starts = np.array([x.data_ptr() for x in tensors], np.uint64)[:, None]
        self.ends = self.starts + np.array([x.nbytes for x in tensors], np.uint64)[:, None]
        self.log = {"load": [], "store": []}
        self.barriers = 0
        self.clock = 0

    def note(self, kind, pointers, mask):
        addresses, active = np.broadcast_arrays(pointers.data, mask.data)
        addresses = addresses[active.astype(bool)]
        inside = (addresses >= self.starts) & (addresses < self.ends)
        assert inside.any(0).all(), f"a {kind} is outside the buffers"
        self.clock += 1
        self.log[kind].append((addresses, builder.grid_idx[0], self.barriers, self.clock))

    def barrier(self):
        self.barriers += 1

    def _table(self, kind):
        """The address, program, phase and time of each access."""
        addresses, *facts = zip(*self.log[kind], strict=True)
        lengths = list(map(len, addresses))
        return np.concatenate(addresses).astype(np.int64), *(np.repeat(fact, lengths) for fact in facts)

    def check(self):
        if not self.log["store"] or not self.log["load"]:
            return
        address, program, phase, time = self._table("store")
        order = np.lexsort((time, address))
        address, program, phase, time = (x[order] for x in (address, program, phase, time))
        again = address[1:] == address[:-1]
        assert not (again & (program[1:] != program[:-1])).any(), "two programs store to one address"
        assert not (again & (phase[1:] == phase[:-1])).any(), "two stores to one address need a barrier"

        loads = self._table("load")
        stored = np.isin(loads[0], address)
        for place, reader, when, clock in zip(*(x[stored] for x in loads), strict=True):
            own = slice(*np.searchsorted(address, (place, place + 1)))
            assert program[own][0] == reader, "one program loads what another stores"
            assert not ((phase[own] == when) & (time[own] < clock)).any(), (
                "a load after a store needs a barrier"
            )


def checked_launch(function, programs, *args, **options):
    accesses = Accesses(args)
    load = builder.create_masked_load
    store = builder.create_masked_store

    def noted_load(pointers, mask, *rest):
        accesses.note("load", pointers, mask)
        return load(pointers, mask, *rest)

    def noted_store(pointers, value, mask, *rest):
        accesses.note("store", pointers, mask)
        return store(pointers, value, mask, *rest)

    hooks = {"create_masked_load": noted_load, "create_masked_store": noted_store}
    with patch.multiple(builder, create_barrier=accesses.barrier, **hooks):
        launch(function, programs, *args, **options)
    accesses.check()
