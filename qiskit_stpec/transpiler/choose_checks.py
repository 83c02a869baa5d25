"""The pass that compiles a circuit with or without mediators, whichever is cheaper."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass, TranspileLayout, TranspilerError

from ..errors import EDPECError
from ..spacetime.flatten import Slice
from ..spacetime.layering import count_pair_gates, pair_layers
from ..spacetime.requests import METADATA_KEY
from ..strategy.cost import local_overhead
from .add_mediators import AddMediators, mediated_gates
from .chip import Load
from .error_rates import costing_target, has_layers, known_layers
from .find_layers import LAYERS
from .note_input import INPUT
from .pipeline import Pipeline
from .share_layout import TEMPLATE, Template
from .trial import Trial

_PLAIN, _MEDIATED = "no added checks", "mediators"
# A plan takes several times as long as compiling, so the next two numbers settle the clear cases
# without one. Mediators are not tried if they take this many times the plain circuit's gates. They
# double a rotation's gates, and on a device have paid only where they also saved swaps.
_HOPELESS_GATES = 2
# Mediators are taken if their circuit has under this many times the plain one's total error. Their
# checks detect most faults, and a detected fault costs a quarter of a cancelled one.
_HARMLESS_ERROR = 1.25


class ChooseChecks(TransformationPass):
    """Run the whole pipeline on a circuit, with the mediators that ``add_checks`` asks for.

    Under "auto", close candidates are costed by a plan for X and Z on the user's qubits, and that
    comparison goes into the annotation.

    Args:
        add_checks: ``None``, "mediators" or "auto".
        check_every: The period of mid-circuit checks. "auto" tries it beside having none.
    """

    def __init__(self, pipeline: Pipeline, add_checks: str | None, check_every: int | None) -> None:
        super().__init__()
        self._pipeline, self._add_checks, self._check_every = pipeline, add_checks, check_every

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        start, template = Trial(dag, self.property_set), self.property_set[TEMPLATE]
        candidates: list[dict[str, Any]] = []
        chosen = template and self._follow(start, template)
        if not chosen:
            start = start.then(**{TEMPLATE: None})
            mediators = AddMediators(self._check_every) if self._add_checks == "mediators" else None
            chosen = start.then(self._pipeline.manager(mediators))
            if self._add_checks == "auto":
                chosen, candidates = self._choose(start, chosen)
        if self._add_checks == "auto":
            chosen.dag.metadata[METADATA_KEY]["candidates"] = candidates
        return chosen.adopt(self.property_set)

    def _follow(self, start: Trial, template: Template) -> Trial | None:
        """Return the circuit compiled like a deeper one, unless that fails or adds many gates."""
        mediators = template.mediators if mediated_gates(start.circuit) else None
        with suppress(EDPECError, TranspilerError):
            trial = start.then(self._pipeline.manager(mediators, template.places, template.layers))
            return trial if count_pair_gates(_slices(trial)) <= template.most_gates else None
        return None

    def _choose(self, start: Trial, plain: Trial) -> tuple[Trial, list[dict[str, Any]]]:
        """Return the trial to take, and the candidates if plans were needed to tell."""
        noise, chip = self._pipeline.noise, self._pipeline.chip
        if noise and has_layers(noise, _slices(plain)):
            return plain, []
        gates = mediated_gates(start.circuit)
        hopeless = (
            chip is not None
            and not self._check_every
            and gates >= _HOPELESS_GATES * count_pair_gates(_slices(plain))
        )
        if not gates or (hopeless and not known_layers(noise)):
            return plain, []
        if not (trials := self._mediated(start)):
            return plain, []
        if self._is_models_own(trials[_MEDIATED]):
            return list(trials.values())[-1], []
        if hopeless:
            return plain, []
        if chip is not None and len(trials) == 1:
            with_them, without = (
                chip.total_error(Load.of(_slices(trial), chip.size), range(chip.size))
                for trial in (trials[_MEDIATED], plain)
            )
            if with_them < _HARMLESS_ERROR * without:
                return trials[_MEDIATED], []
        trials = {_PLAIN: plain, **trials}
        overheads = {name: self._overhead(start, trial) for name, trial in trials.items()}
        best = min(overheads, key=overheads.__getitem__)
        return trials[best], [
            {"name": name, "overhead": overhead, "chosen": name == best}
            for name, overhead in overheads.items()
        ]

    def _mediated(self, start: Trial) -> dict[str, Trial]:
        """Return the candidates with mediators by name, without those that cannot be placed."""
        trials = {}
        with suppress(EDPECError, TranspilerError):
            for period in dict.fromkeys([None, self._check_every]):
                name = f"{_MEDIATED}, check_every={period}" if period else _MEDIATED
                trials[name] = start.then(self._pipeline.manager(AddMediators(period)))
        return trials

    def _is_models_own(self, trial: Trial) -> bool:
        """Say whether the noise model has exactly this trial's layers, and so was made for it."""
        return pair_layers(_slices(trial)) == set(known_layers(self._pipeline.noise))

    def _overhead(self, start: Trial, trial: Trial) -> float:
        """Return the mean planned Γ of X and of Z on each qubit that the user's circuit uses."""
        idle = set(start.dag.idle_wires(["barrier", "delay"]))
        qubits = [index for index, qubit in enumerate(start.dag.qubits) if qubit not in idle]
        layout = TranspileLayout.from_property_set(trial.dag, trial.properties)
        if layout is not None and not self.property_set[INPUT].laid_out:
            places = layout.final_index_layout()
            qubits = [places[qubit] for qubit in qubits]
        noise, circuit = self._pipeline.noise, trial.circuit.copy()
        # These X are only costed, so a doubtful phase is no reason to refuse them.
        circuit.metadata[METADATA_KEY] = circuit.metadata[METADATA_KEY] | {"phases_at_risk": []}
        target = costing_target(self._pipeline.target, noise, circuit.num_qubits, _slices(trial))
        return local_overhead(circuit, qubits, noise, target)


def _slices(trial: Trial) -> list[Slice]:
    """Return the slices of a trial that has been through the pipeline."""
    return trial.properties[LAYERS][1]
