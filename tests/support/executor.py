"""Runtime's own Executor in local mode, the reference for rehearsals."""

import copy
from concurrent.futures import Future

import numpy as np

from qiskit_stpec.execution import devices
from qiskit_stpec.execution.local_job import LocalJob
from qiskit_stpec.execution.rehearsal.device import RehearsalDevice
from qiskit_stpec.execution.runtime.program import group_items, read_outcomes, read_passthrough
from qiskit_stpec.execution.side_by_side import Islands, divide


class ExecutorDevice(RehearsalDevice):
    """Sends the service's programs, item by item, as one seed gives all items the same noise."""

    def submit(self, experiments, shots, leakage_filter, payload, time_limit=None):
        seeds, blocks, items = self._seeds or np.random.default_rng(), [], group_items(experiments)
        for members in items:
            program = self.program([experiments[i] for i in members], shots, leakage_filter, {})
            executor = copy.copy(self._executor)
            executor.options = copy.deepcopy(executor.options)
            executor.options.simulator.seed_simulator = int(seeds.integers(1 << 31))
            result = executor.run(program).result()
            blocks.append(Future())
            blocks[-1].set_result(read_outcomes(result, read_passthrough(result, "")))
        whole = Islands([divide(each, ()) for each in experiments])
        return LocalJob(blocks, [index for members in items for index in members], whole, payload)


def through_the_executor(monkeypatch):
    """Have every fake backend and Aer run through the Executor."""
    monkeypatch.setattr(devices, "RehearsalDevice", ExecutorDevice)
