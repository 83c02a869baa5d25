"""Which qubits and couplers of the device an observable's overhead comes from."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..noise.calibration import name_part
from ..noise.layer import flip_rate
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.faults import FaultTable, Kind
from .setting import Setting
from .task import Task

# A part is poor if its faults' rate, in each use, is this many times the median part's.
_POOR = 4
_NAMED = 4


class CostedTerm(NamedTuple):
    """A Pauli term as it is run: its basis's setting, and its place there."""

    setting: Setting
    column: int

    @property
    def log_overhead(self) -> float:
        """ln of its variance in one shot, the readout included."""
        term_faults, strategy = self.setting.term_faults, self.setting.strategy
        return float((strategy.log_overhead + term_faults.log_readout)[self.column])


class Part(NamedTuple):
    """A qubit or a coupler of the device, and what it costs one term.

    Attributes:
        qubits: One physical qubit, or two in ascending order.
        log_overhead: What it adds to the term's ln Γ.
        over_median: Its faults' rate over that of the circuit's median part of its kind.
    """

    qubits: tuple[int, ...]
    log_overhead: float
    over_median: float

    @property
    def name(self) -> str:
        """As in "qubit 3" or "coupler 3-4"."""
        return name_part(self.qubits)

    @property
    def poor(self) -> bool:
        """Whether it is far worse than the others."""
        return self.over_median >= _POOR


def costliest_term(squares: np.ndarray, settings: Sequence[Setting]) -> CostedTerm:
    """Return the term of the largest c²Γ, from c² shaped (the PUB's terms,)."""
    log_squares = np.log(np.maximum(squares, 1e-300))
    logs = {each: log_squares[each.terms] + each.prediction.log_overhead for each in settings}
    setting = max(logs, key=lambda each: logs[each].max())
    return CostedTerm(setting, int(logs[setting].argmax()))


def costly_parts(term: CostedTerm) -> list[Part]:
    """Return the parts that a term pays for, the costliest first.

    A fault costs 4λ if the term cancels it, and λ if its checks discard it. A readout flip that is
    left to TREX costs 4λ too.
    """
    term_faults, strategy, column = term.setting.term_faults, term.setting.strategy, term.column
    circuit, table, faults = term_faults.frame.circuit, term_faults.table, strategy.faults
    detected = faults.detected(strategy.used)[faults.classes, column]
    prices = np.r_[4.0 * strategy.wanted[:, column] + detected, 0][faults.fault_of_row]
    rates, owners = np.maximum(table.rates, 0), _owners(circuit, table)
    costs, totals = (_by_part(circuit, owners, values) for values in (prices * rates, rates))
    for wire, qubit in enumerate(circuit.qubits):
        rate = flip_rate(term_faults.noise.readout.get(qubit, 0))
        costs[qubit,] += 4 * rate * term_faults.calibrated[column, wire]
        totals[qubit,] += rate
    ratios = _over_medians(circuit, totals)
    return [
        Part(name, float(cost), ratios[name])
        for name, cost in sorted(costs.items(), key=lambda item: -item[1])
        if cost > 0
    ]


def _by_part(circuit: LayeredCircuit, owners: np.ndarray, values: np.ndarray) -> dict[Any, float]:
    """Return the sum of a value for each row of the table, by the physical qubits of its part."""
    pairs, places = np.unique(owners[0] * circuit.width + owners[1], return_inverse=True)
    names = [tuple(sorted({circuit.qubits[w] for w in divmod(p, circuit.width)})) for p in pairs]
    return defaultdict(float, zip(names, np.bincount(places, values).tolist(), strict=True))


def _over_medians(circuit: LayeredCircuit, totals: dict[Any, float]) -> dict[Any, float]:
    """Return each qubit's total rate over the median one's, and likewise for one use of a gate."""
    uses = Counter(
        tuple(sorted(pair))
        for layer, (_, pairs) in zip(circuit.layers, circuit.layer_keys, strict=True)
        for pair in pairs * layer.depth
    )
    qubits = {name: total for name, total in totals.items() if len(name) == 1}
    couplers = {name: totals[name] / max(uses[name], 1) for name in totals.keys() - qubits.keys()}
    usual_gate = np.median([rate for name, rate in couplers.items() if uses[name]] or [0])
    return {
        name: float(rate / max(median, 1e-12))
        for rates, median in ((qubits, np.median(list(qubits.values()))), (couplers, usual_gate))
        for name, rate in rates.items()
    }


def _owners(circuit: LayeredCircuit, table: FaultTable) -> np.ndarray:
    """Return the two wires of each fault's gate, or else its first and last, shaped (2, rows)."""
    partners = np.tile(np.arange(circuit.width), (len(circuit.layers) + 2, 1))
    for location, layer in enumerate(circuit.layers, 1):
        pairs = np.array(layer.pairs)
        partners[location, pairs] = pairs[:, ::-1]
    wires = np.r_[
        np.arange(circuit.num_wire_sites) % circuit.width, circuit.record_wires[circuit.width :]
    ]
    first, last = wires.astype(int)[
        [table.sites[table.starts[:-1]], table.sites[table.starts[1:] - 1]]
    ]
    alone = (first == last) & (table.kinds == Kind.GATE)
    last = np.where(alone, partners[table.locations(circuit), first], last)
    return np.sort([first, last], axis=0)


def describe_cost(task: Task, term: CostedTerm) -> str:
    """Return sentences on where a term's overhead comes from."""
    layers = [
        layer.pairs for layer in task.circuit.layers if len(layer.pairs[0]) == 2 and layer.depth
    ]
    strategy = term.setting.strategy
    text = (
        f"The circuit has {sum(map(len, layers)):,} two-qubit gates in {len(layers):,} layers. The "
        f"costliest term has to cancel faults of total rate "
        f"{strategy.faults.rates @ strategy.wanted[:, term.column]:.3g}, which gives it an "
        f"overhead of {np.exp(min(strategy.log_overhead[term.column], 700)):.3g}."
    )
    if parts := costly_parts(term):
        total = sum(part.log_overhead for part in parts)
        listed = ", ".join(f"{p.name} ({p.log_overhead / total:.0%})" for p in parts[:_NAMED])
        text += f" On the device, the largest shares of those faults are at {listed}."
    return text
