"""python -m tests.benchmarks.rehearsal"""

import time
from contextlib import nullcontext
from unittest import mock

from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from qiskit_stpec import EDPECEstimator, generate_edpec_pass_manager
from qiskit_stpec.execution import devices
from tests.benchmarks.common import compare, main
from tests.support import trotter
from tests.support.common import exact, quietly
from tests.support.executor import ExecutorDevice


def measure(small):
    """A default run on four qubits of a fake backend, beside the same through the Executor."""
    circuit, observable = trotter.ising(trotter.chain(2 if small else 4), 3, 0.6, 0.9, 1)
    for kind in [FakeManilaV2] if small else [FakeManilaV2, FakeFez]:
        seconds, values = [], []
        for path in nullcontext(), mock.patch.object(devices, "RehearsalDevice", ExecutorDevice):
            isa = generate_edpec_pass_manager(backend := kind(), seed_transpiler=1).run(circuit)
            pub, start = (isa, observable.apply_layout(isa.layout)), time.process_time()
            with path:
                data = quietly(EDPECEstimator(backend), pub, 0.2 if small else None).data
            seconds.append(time.process_time() - start)
            values.append(f"{data.evs:.3f} ± {data.stds:.3f}")
        yield compare(kind.__name__, *seconds)
        yield "Its values", f"{' and '.join(values)}, of {exact(circuit, [observable])[0]:.3f}"


if __name__ == "__main__":
    main(measure)
