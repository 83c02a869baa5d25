"""The noise that is left after post-selection."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.quantum_info import Pauli

from .._pickling import Pickled
from ..errors import EDPECError
from ..noise.physical import PhysicalNoise, model_of
from ..spacetime.bits import unpack
from ..spacetime.checks import Parity, record_matrix, validate
from ..spacetime.discovery import checks_without_observables
from ..spacetime.faults import list_faults
from ..spacetime.frame import anticommuting, build_frame
from ..spacetime.gates import LETTERS
from ..spacetime.layering import find_layers
from ..spacetime.pulses import noise_at
from ..spacetime.reader import read_slices
from ..spacetime.requests import (
    annotated_request,
    coerce_checks,
    native_gates,
    requested_qubits,
    resolve,
)
from .acceptance import first_order_log_acceptance, log_z
from .bounds import pair_weights
from .classes import FaultClasses
from .exact import ExactInverse
from .monte_carlo import sample_post_selection
from .series import Series
from .strategy import Order, coerce_order, higher_orders
from .whole import CircuitFaults


class Estimate(NamedTuple):
    """A value, and its standard error, which is zero unless it was sampled."""

    value: float
    std: float


class Fault(NamedTuple):
    """One letter of a fault.

    Attributes:
        location: 0 is after preparation, k + 1 is directly after layer k, and the last is before
            the final measurement. The flip of a mid-circuit bit is at its measurement's layer.
        qubit: The physical qubit.
        pauli: "X", "Y" or "Z", or "flip" for a mid-circuit bit.
    """

    location: int
    qubit: int
    pauli: str


class Term(NamedTuple):
    """The term ``rate`` × (P − I) of the generator, with P the product of ``faults``."""

    rate: float
    faults: tuple[Fault, ...]


class _Stabiliser(NamedTuple):
    """A Pauli that the ideal circuit fixes.

    Attributes:
        image: The Pauli, carried back to the input, as packed words.
        value: Its ideal value, ±1.
    """

    image: np.ndarray
    value: int


class LogicalNoise(Pickled):
    """The generator of a circuit's noise after post-selection, as the paper defines it.

    This is the whole circuit's generator. The Estimator's light cones use parts of it.

    Args:
        circuit: A circuit, transpiled or not, on the physical qubits of ``noise``.
        noise: The physical noise.
        order: 0 to 4, the highest power of the physical rates that is kept, or "exact".
        checks: As for ``generate_edpec_pass_manager``; ``[]`` gives the noise without
            post-selection. The default is the choice that the circuit was transpiled with.
    """

    def __init__(
        self, circuit: QuantumCircuit, noise: PhysicalNoise, order: Order = 1, *, checks: Any = None
    ) -> None:
        if not isinstance(noise, PhysicalNoise):
            raise EDPECError(f"noise must be a PhysicalNoise, not a {type(noise).__name__}.")
        slices = find_layers(circuit, native_gates(circuit))
        request = (
            annotated_request(circuit)
            if checks is None
            else resolve(coerce_checks(checks), circuit, circuit.layout, slices)
        )
        frame = build_frame(read_slices(slices, requested_qubits(request)))
        basis, parities = checks_without_observables(frame, request)
        records = np.flatnonzero(record_matrix(frame, parities).any(axis=0)).tolist()
        model, angles = model_of(noise).composing, frame.circuit.angles
        if all(isinstance(angle, float) for angle in angles):
            model = noise_at(model, frame.circuit, np.array(angles))
        table = list_faults(frame.circuit, model, basis, records)
        self._whole, self._order = CircuitFaults(frame, table, tuple(parities)), coerce_order(order)
        self._joint  # noqa: B018 (an order that cannot be served is refused at once)

    @property
    def _every_check(self) -> np.ndarray:
        """``used`` for one term that all checks post-select, shaped (checks, 1)."""
        return np.ones((len(self._whole.checks), 1), bool)

    @property
    def _faults(self) -> FaultClasses:
        return self._whole.classes

    @cached_property
    def _joint(self) -> Series | ExactInverse | None:
        """The joint generator terms, or ``None`` if the order has none."""
        return higher_orders(self._faults, self._order, self._every_check[:, 0])

    @property
    def _first_order_rates(self) -> np.ndarray:
        """λ of each undetected fault, which is its κ in the paper's Eq. (3). Order 0 has none."""
        return self._faults.rates[: self._faults.starts[1] if self._order != 0 else 0]

    @property
    def order(self) -> Order:
        """The order of the generator."""
        return self._order

    @property
    def checks(self) -> list[str]:
        """The names of the checks."""
        return [check.name for check in self._whole.checks]

    @property
    def num_faults(self) -> int:
        """The number of elementary faults, preparation and the checks' readout included."""
        return len(self._whole.table)

    @property
    def num_detected_faults(self) -> int:
        """The number of elementary faults that trigger a check."""
        return int(np.count_nonzero(self._faults.classes))

    @property
    def num_cancelling_pairs(self) -> int:
        """The number of pairs of detected faults with equal syndromes."""
        sizes = np.diff(self._faults.starts)[1:]
        return int((sizes * (sizes - 1) // 2).sum())

    @property
    def pair_weight(self) -> float:
        """B₂ = Σ|tanh λ tanh λ′| over the cancelling pairs, as in the paper's Appendix D.5."""
        everywhere = np.ones((len(self._whole.table), 1), bool)
        return float(pair_weights(self._faults, self._every_check, everywhere)[0])

    @property
    def gamma(self) -> float:
        """The norm of the inverse, γ_L = exp(2 Σ max(κ, 0)) over the generator terms' rates κ.

        The sampling overhead is γ_L²/α, which is the paper's Eq. (5).
        """
        log_joint = 0 if self._joint is None else self._joint.log_gamma()[0]
        with np.errstate(over="ignore"):
            return float(np.exp(2 * np.maximum(self._first_order_rates, 0).sum() + log_joint))

    @property
    def first_order_acceptance(self) -> float:
        """The probability ∏(1 − p) that no detected fault occurs (the paper's Appendix D.3)."""
        faults = self._faults
        return float(np.exp(first_order_log_acceptance(faults, self._every_check, faults.rates)[0]))

    @cached_property
    def acceptance(self) -> Estimate:
        """The probability α that no check fires, to all orders (the paper's Appendix B.5).

        It is exact if the syndrome graph is narrow enough, and otherwise comes from Monte Carlo.
        """
        return Estimate(*self._whole.acceptance)

    def terms(self) -> Iterator[Term]:
        """Return an iterator over the generator terms of a finite order, first order first.

        They are the paper's Eqs. (3) and (4), and those of its Appendix B.6. None has a rate of 0.
        """
        if isinstance(self._joint, ExactInverse):
            raise EDPECError("The exact order has infinitely many terms. List order 4 or lower.")
        first = ((rate, (fault,)) for fault, rate in enumerate(self._first_order_rates))
        return (
            Term(float(rate), tuple(sorted(part for f in faults for part in self._parts[f])))
            for rate, faults in chain(first, self._joint.terms() if self._joint else ())
            if rate
        )

    @cached_property
    def _parts(self) -> list[list[Fault]]:
        """The letters of each fault, with their locations and physical qubits."""
        circuit = self._whole.frame.circuit
        measured = [
            Fault(location, circuit.qubits[wire], "flip")
            for location, layer in enumerate(circuit.layers, 1)
            for (wire,) in (layer.pairs if layer.gate == "measure" else ())
        ]
        parts: list[list[Fault]] = [[] for _ in self._faults.rows]
        for fault, site, letter in np.transpose(
            self._whole.table.expand(self._faults.rows)
        ).tolist():
            location, wire = divmod(site, circuit.width)
            parts[fault].append(
                Fault(location, circuit.qubits[wire], LETTERS[letter])
                if site < circuit.num_wire_sites
                else measured[site - circuit.num_wire_sites]
            )
        return parts

    def predict(
        self,
        stabilisers: Sequence[Pauli | str],
        *,
        shots: int | None = None,
        seed: int | None = None,
    ) -> list[Estimate]:
        """Predict the post-selected values of Paulis that the ideal circuit fixes at ±1.

        The ideal value is scaled by exp(−2Σκ), over the generator terms that flip the Pauli.
        Readout flips of qubits outside the checks are left out, as after TREX.

        Args:
            stabilisers: Paulis on the qubits of the circuit that was given.
            shots: If given, sample the faults to all orders instead of using the generator.
            seed: Fixes the sampling.

        Returns:
            A value and its standard error for each Pauli. Without ``shots``, the error is zero.
        """
        if isinstance(stabilisers, Pauli | str):
            raise EDPECError("predict takes a list of Paulis. Put the one Pauli in a list.")
        if shots is not None and shots < 2:
            raise EDPECError(f"shots is {shots}, but must be at least 2.")
        faults, frame = self._faults, self._whole.frame
        resolved = [self._as_stabiliser(Pauli(pauli)) for pauli in stabilisers]
        ideal = np.array([stabiliser.value for stabiliser in resolved])
        images = np.array([stabiliser.image for stabiliser in resolved], np.uint64)
        flips = anticommuting(
            self._whole.table.combine(frame.images)[faults.rows],
            images.reshape(-1, frame.axes.shape[1]),
        )
        flipped = unpack(flips, len(ideal))
        if shots is None:
            factors, stds = np.exp(self._log_decay(flipped)), np.zeros(len(ideal))
        else:
            sample = sample_post_selection(faults, flipped, shots, seed)
            factors, stds = sample.signs, sample.sign_stds
        return [Estimate(*pair) for pair in np.c_[ideal * factors, stds].tolist()]

    def _as_stabiliser(self, pauli: Pauli) -> _Stabiliser:
        """Return a Pauli's image and ideal value, or refuse it if the circuit does not fix it."""
        label = pauli.to_label().lstrip("-i")[::-1]
        support = {qubit: letter for qubit, letter in enumerate(label) if letter != "I"}
        if pauli.phase % 2 or not support.keys() <= self._whole.frame.circuit.wires.keys():
            raise EDPECError(
                f"{pauli} must be Hermitian and act on the circuit's active qubits. For a "
                "transpiled circuit, use pauli.apply_layout(circuit.layout)."
            )
        parity = Parity(pauli.to_label(), "".join(support.values()), tuple(support))
        try:
            minus = validate(self._whole.frame, parity).value != pauli.phase // 2
        except EDPECError:
            raise EDPECError(
                f"{pauli} is not a stabiliser of the ideal circuit, so the generator alone does "
                "not give its value. Simulate it with PauliNoiseSimulator."
            ) from None
        return _Stabiliser(parity.image(self._whole.frame)[0], 1 - 2 * minus)

    def _log_decay(self, flipped: np.ndarray) -> np.ndarray:
        """Return −2Σκ over the generator terms that flip each Pauli, shaped (Paulis,).

        ``flipped`` says whether each fault flips each Pauli, and is shaped (faults, Paulis).
        """
        faults, rates = self._faults, self._first_order_rates
        log_decay = -2 * rates @ flipped[: len(rates)]
        if isinstance(self._joint, Series):
            log_decay += self._joint.total(1 - 2 * flipped.astype(np.int8)) - self._joint.total()
        elif self._joint is not None:
            signed_rates = [
                faults.rates,
                *(faults.rates * (1 - 2 * column) for column in flipped.T),
            ]
            log_zs = np.ravel([log_z(faults, self._every_check, row) for row in signed_rates])
            log_decay += log_zs[1:] - log_zs[0]
        return log_decay

    def __repr__(self) -> str:
        return (
            f"<LogicalNoise: order {self._order}, {len(self._whole.checks)} checks, "
            f"{self.num_detected_faults} of {self.num_faults} faults detected>"
        )


def faults_of(noise: LogicalNoise) -> CircuitFaults:
    """Return the faults behind a user's logical noise."""
    return noise._whole


def as_logical(faults: CircuitFaults, order: Order) -> LogicalNoise:
    """Return the user's view, at some order, of faults that are already tabulated."""
    noise = LogicalNoise.__new__(LogicalNoise)
    noise._whole, noise._order = faults, order
    return noise
