"""Simulated devices that leave the model in ordinary ways."""

from qiskit_stpec import PauliNoiseSimulator, PhysicalNoise
from qiskit_stpec.execution.devices import as_device


def altered(noise, factor=1.0, extra=(), **fields):
    """A model with its layers' rates scaled, and further generators in every layer."""
    layers = []
    for layer in noise.layers:
        rates = {(p, tuple(q)): factor * r for p, q, r in layer["generators"]}
        for letters, qubits, rate in extra:
            rates[letters, tuple(qubits)] = rates.get((letters, tuple(qubits)), 0) + rate
        layers.append(layer | {"generators": [[p, q, r] for (p, q), r in rates.items()]})
    return PhysicalNoise(
        layers, **{"readout": noise.readout, "preparation": noise.preparation} | fields
    )


def with_crosstalk(noise, pairs, rate, seed):
    """ZZ on pairs that the device does not list as neighbours."""
    simulator = PauliNoiseSimulator(altered(noise, extra=[("ZZ", p, rate) for p in pairs]), seed)
    as_device(simulator).coupling = as_device(PauliNoiseSimulator(noise)).coupling
    return simulator


def with_joint_readout(noise, pairs, chance, seed):
    joint = [{"qubits": list(pair), "probability": chance} for pair in pairs]
    return PauliNoiseSimulator(altered(noise, joint_readout=joint), seed)


class Drifting(PauliNoiseSimulator):
    """Each job sees the rates times the next of ``factors``. The last one stays."""

    def __init__(self, noise, factors, seed):
        super().__init__(noise, seed)
        self.jobs = 0
        states = {f: as_device(PauliNoiseSimulator(altered(noise, f), seed)) for f in factors}

        def submit(*given):
            self.jobs += 1
            return states[factors[min(self.jobs, len(factors)) - 1]].submit(*given)

        as_device(self).submit = submit
