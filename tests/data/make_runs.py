"""python tests/data/make_runs.py PREFIX writes three saved runs, and the values that they gave.

One learns from nothing in rounds of unequal weight. Another starts again after a drift. The
third sweeps a native rzz gate.
"""

import json
import sys
import warnings
from pathlib import Path

from qiskit import QuantumCircuit

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.library import synthetic_noise
from tests.support.rzz import chain_pub

circuit = QuantumCircuit(2)
for _ in range(4):
    circuit.ry(0.4, [0, 1])
    circuit.cz(0, 1)
pubs = [(circuit, ["IZ", "XX"], None, 0.012), (circuit, "ZI", None, 0.03)]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    estimator, expected = EDPECEstimator(PauliNoiseSimulator(synthetic_noise(circuit))), {}
    estimator.options.seed = 1
    swept = (*chain_pub(2, 4, [0, -0.5])[0], 0.03)
    for name, scale, own in ("learned", 3, pubs), ("restarted", 9, pubs), ("rzz", 3, [swept]):
        estimator.mode = PauliNoiseSimulator(synthetic_noise(own[0][0], scale), 1)
        job = (EDPECEstimator(estimator.mode, {"seed": 1}) if name == "rzz" else estimator).run(own)
        job.save(f"{sys.argv[1]}-{name}.stpec")
        expected[name] = [
            {key: result.data[key].tolist() for key in ("evs", "stds")}
            | {key: result.metadata[key] for key in ("rounds", "total_shots", "warnings")}
            for result in job.result()
        ]
    Path(f"{sys.argv[1]}.expected.json").write_text(json.dumps(expected))
