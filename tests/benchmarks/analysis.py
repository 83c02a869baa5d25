"""python -m tests.benchmarks.analysis"""

import numpy as np
import samplomatic
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime.fake_provider import FakeAachen
from qiskit_mitigation.noise import create_postselected_noise_mask
from qiskit_mitigation.utils import executor_expectation_values
from samplomatic.transpiler import generate_boxing_pass_manager

from qiskit_stpec import LogicalNoise, generate_edpec_pass_manager
from qiskit_stpec.execution.experiment import Outcomes
from qiskit_stpec.library import load_workload
from qiskit_stpec.logical.strategy import Strategy
from qiskit_stpec.statistics.estimates import estimate
from qiskit_stpec.statistics.tallies import Tallies
from qiskit_stpec.statistics.tally import tally_setting
from tests.benchmarks.common import compare, main, peak_megabytes, seconds
from tests.support.common import budget, simulated
from tests.support.peers import mask_inputs


def syndromes(backend, steps, repeats):
    workload = load_workload("ising49")
    manager = generate_edpec_pass_manager(backend, add_checks=None, initial_layout=range(156))
    isa = manager.run(workload.lattice.circuit(steps))
    inputs = mask_inputs(isa, workload)
    ours = seconds(lambda: LogicalNoise(isa, workload.noise).num_detected_faults, 3 * repeats)
    theirs = seconds(lambda: create_postselected_noise_mask(*inputs), 3 * repeats)
    return compare(
        "Syndromes from the boxed circuit, beside create_postselected_noise_mask", ours, theirs
    )


def statistics(steps, count, repeats):
    workload = load_workload("ising49")
    lattice = workload.lattice
    observables = lattice.site_observables() + lattice.bond_observables()
    estimator = simulated(workload.noise, order=1, measure_mitigation=False, **budget(count, 160))
    (design,) = estimator._size([(lattice.circuit(steps), observables)], None, False).designs
    circuit, setting = design.task.circuit, design.settings[0]
    strategy = setting.strategy
    rng = np.random.default_rng(1)
    weights = strategy.weigh(events := strategy.draw(count, rng), count)
    bits = rng.integers(32, size=(count, 160, 49), dtype=np.uint8) == 0

    def ours():
        tally = tally_setting(Outcomes.from_bools(bits), setting, weights, events, None, None, 0)
        return estimate(Tallies(design, cells={(0, 0): tally}))

    def on_wires(observable):
        ((letters, qubits, _),) = observable.to_sparse_list()
        return SparsePauliOp.from_sparse_list(
            [(letters, [circuit.wires[q] for q in qubits], 1)], 49
        )

    placed = list(map(on_wires, observables))
    basis = SparsePauliOp(setting.basis[::-1]).paulis[0]
    signs = rng.random((count, 1)) < 0.5
    ancillas = [circuit.wires[bond[2]] for bond in lattice.bonds]
    passing = ~bits[..., ancillas].any(axis=-1)

    def theirs():
        return executor_expectation_values(
            bits,
            {basis: placed},
            avg_axis=0,
            pauli_signs=signs,
            postselect_mask=passing,
            gamma_factor=16,
        )

    label = f"49 values and errors from {count * 160:,} shots, beside executor_expectation_values"
    return compare(label, seconds(ours, repeats), seconds(theirs, 1))


def second_order(name, depths, count, repeats):
    workload = load_workload(name)
    for steps in depths:
        circuit = workload.lattice.circuit(steps)

        def work(order, circuit=circuit, count=count):
            faults = LogicalNoise(circuit, workload.noise, order)._faults
            cones = np.ones((len(faults.rates), 1), bool)
            used = np.ones((faults.syndromes.shape[1], 1), bool)
            strategy = Strategy(faults, order, cones, used, False)
            return strategy.log_gamma, strategy.draw(count, np.random.default_rng(1))

        first, second = (seconds(lambda o=order: work(o), repeats) for order in (1, 2))
        yield compare(
            f"{name}, {steps} steps: order 2 and {count:,} corrections, beside order 1",
            second,
            first,
        )
        alone = seconds(lambda: work(2, count=0), repeats), peak_megabytes(lambda: work(2, count=0))
        yield "  memory", f"{peak_megabytes(lambda: work(2)):.0f} MB"
        yield "  the model without corrections", "{:.3g} s, {:.0f} MB".format(*alone)


def planning(name, steps, backend, repeats):
    workload = load_workload(name)
    lattice = workload.lattice
    isa = generate_edpec_pass_manager(backend, add_checks=None, initial_layout=range(156)).run(
        lattice.circuit(steps)
    )
    observables = [
        o.apply_layout(isa.layout) for o in lattice.site_observables() + lattice.bond_observables()
    ]
    build = seconds(lambda: samplomatic.build(isa), repeats)
    for order in 1, "auto":
        ours = seconds(
            lambda o=order: simulated(workload.noise, order=o).plan([(isa, observables)]), repeats
        )
        yield compare(
            f"Planning all of {name} at order {order}, beside samplomatic.build",
            ours,
            build,
        )


def transpiling(name, depths, backend, repeats):
    lattice = load_workload(name).lattice
    options = {
        "backend": backend,
        "optimization_level": 1,
        "initial_layout": range(lattice.num_qubits),
    }
    boxing = generate_boxing_pass_manager()
    for steps in depths:
        circuit, plain = lattice.circuit(steps), lattice.plain_circuit(steps)
        theirs = seconds(
            lambda c=circuit: boxing.run(generate_preset_pass_manager(**options).run(c)), repeats
        )
        ours = seconds(lambda c=circuit: generate_edpec_pass_manager(**options).run(c), repeats)
        yield compare(
            f"Transpiling {name} at {steps} steps, beside the preset and boxing", ours, theirs
        )
        ours = seconds(
            lambda c=plain: generate_edpec_pass_manager(backend, add_checks="mediators").run(c),
            repeats,
        )
        yield compare("  from rzz gates, with mediators", ours, theirs)


def measure(small):
    """The client's classical work, beside the peers."""
    backend, repeats = FakeAachen(), 1 if small else 3
    name, steps = ("ising49", 1) if small else ("ising144", 6)
    yield syndromes(backend, steps, repeats)
    yield statistics(steps, 50 if small else 10_000, repeats)
    yield from second_order(name, [1] if small else [6, 60], 100 if small else 40_000, repeats)
    yield from planning(name, steps, backend, repeats)
    yield from transpiling(name, [1] if small else [10, 20, 40], backend, repeats)


if __name__ == "__main__":
    main(measure)
