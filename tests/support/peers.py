"""Inputs in the form that the peers take."""

from qiskit.circuit import BoxOp
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from samplomatic import InjectNoise, Twirl


def mask_inputs(isa, workload):
    """Arguments of ``create_postselected_noise_mask`` for a boxed Ising circuit."""
    lattice = workload.lattice
    active = sorted({qubit for bond in lattice.bonds for qubit in bond})
    maps = {
        f"layer{index}": PauliLindbladMap.from_sparse_list(
            [(p, [active.index(q) for q in on], rate) for p, on, rate in layer["generators"]],
            len(active),
        )
        for index, layer in enumerate(workload.noise.layers)
    }
    circuit = isa.copy_empty_like()
    for index, box in enumerate(isa.data):
        annotations = [Twirl()]
        if index < len(isa.data) - 1:
            annotations.append(InjectNoise(f"layer{index % 3}", f"r{index}", site="after"))
        circuit.append(BoxOp(box.operation.body, annotations=annotations), box.qubits)
    checks = [("Z", [bond[2]], 1) for bond in lattice.bonds]
    return circuit, maps, SparsePauliOp.from_sparse_list(checks, isa.num_qubits).paulis
