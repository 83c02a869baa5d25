"""python tests/data/make_runs.py PREFIX writes two saved runs, and the values that they gave.

One learns from nothing in rounds of unequal weight. The other starts again after a drift.
"""

import json
import sys
import warnings
from pathlib import Path

from qiskit import QuantumCircuit

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.library import synthetic_noise

circuit = QuantumCircuit(2)
for _ in range(4):
    circuit.ry(0.4, [0, 1])
    circuit.cz(0, 1)
pubs = [(circuit, ["IZ", "XX"], None, 0.012), (circuit, "ZI", None, 0.03)]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    estimator, expected = EDPECEstimator(PauliNoiseSimulator(synthetic_noise(circuit))), {}
    estimator.options.seed = 1
    for name, scale in ("learned", 3), ("restarted", 9):
        estimator.mode = PauliNoiseSimulator(synthetic_noise(circuit, scale), 1)
        job = estimator.run(pubs)
        job.save(f"{sys.argv[1]}-{name}.stpec")
        expected[name] = [
            {key: result.data[key].tolist() for key in ("evs", "stds")}
            | {key: result.metadata[key] for key in ("rounds", "total_shots", "warnings")}
            for result in job.result()
        ]
    Path(f"{sys.argv[1]}.expected.json").write_text(json.dumps(expected))
