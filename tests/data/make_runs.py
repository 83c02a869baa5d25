"""python tests/data/make_runs.py PREFIX writes four saved runs, and the values that they gave.

One learns from nothing in rounds of unequal weight. Another starts again after a drift. The
third sweeps a native rzz gate, and the fourth has copies of one.
"""

import json
import sys
import warnings
from pathlib import Path

from qiskit import QuantumCircuit

from qiskit_stpec import EDPECEstimator, PauliNoiseSimulator
from qiskit_stpec.library import synthetic_noise
from tests.support import copies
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
    jobs = {}
    for name, scale in ("learned", 3), ("restarted", 9):
        estimator.mode = PauliNoiseSimulator(synthetic_noise(circuit, scale), 1)
        jobs[name] = estimator.run(pubs)
        jobs[name].result()
    device = PauliNoiseSimulator(synthetic_noise(swept[0], 3), 1)
    jobs["rzz"] = EDPECEstimator(device, {"seed": 1}).run([swept])
    device = PauliNoiseSimulator(copies.line_noise(8, 3, 0.7, worse={4: 6}), 1)
    chain = copies.chain(steps=1, gate=0.7), "IZZ", None, 0.008
    jobs["copies"] = EDPECEstimator(device, {"seed": 1, "copies": 2}).run([chain])
    for name, job in jobs.items():
        job.save(f"{sys.argv[1]}-{name}.stpec")
        expected[name] = [
            {key: result.data[key].tolist() for key in ("evs", "stds")}
            | {key: result.metadata[key] for key in ("rounds", "total_shots", "warnings")}
            for result in job.result()
        ]
    Path(f"{sys.argv[1]}.expected.json").write_text(json.dumps(expected))
