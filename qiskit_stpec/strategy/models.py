"""Decide which model each PUB is drawn from, and what has to be learned."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._cache import Cache
from ..errors import EDPECError, warn
from ..execution.experiment import Device
from ..execution.instructions import Instructions
from ..learning.guess import guess_noise
from ..learning.knots import GRID, Knots, choose_knots, layer_pulses
from ..learning.noise_fit import NoiseFit
from ..learning.options import LearningOptions
from ..learning.scope import MOST_LAYERS, Scope, count_pair_layers, scope_of
from ..learning.study import Study
from ..noise.layer import FAILED_FIT_RATE, RZZ, describe_layer
from ..noise.model import NoiseModel
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.requests import METADATA_KEY
from .task import Task

# One for each set of circuits that a loop may alternate between, such as values and gradients.
_GUESSES_KEPT = 8
# How far beyond its outer knots a model is trusted, in radians. The grid's last is 0.12 from π/2.
_REACH = 0.125


class NoiseSources(NamedTuple):
    """Where a run's noise model can come from.

    Attributes:
        given: The user's model.
        recall: Returns the fit that earlier runs left for some mid-circuit instructions, by gates
            (``True``) or by layers, and beside a given model or without one.
        newest: The last fit under the run's conditions, whatever it was made for.
        learning: The options for what is still to be learned.
    """

    given: NoiseModel | None
    recall: Callable[[Instructions, bool, NoiseModel | None], NoiseFit | None]
    newest: NoiseFit | None
    learning: LearningOptions

    @property
    def earlier(self) -> NoiseModel | None:
        """The model that a guess starts from, if there is any."""
        return self.given or (self.newest.smooth if self.newest else None)


def given_model(task: Task, noise: NoiseModel, device: Device) -> NoiseModel | None:
    """Return the form in which a user's model serves a task, or ``None`` if it is only a guess.

    A model may hold the circuit's gates in other layers. The simulator composes those exactly as we
    do. On a backend that is an assumption, so the run learns.
    """
    keys, wires = task.circuit.layer_keys, task.circuit.wires
    if noise.covers(keys, wires):
        return noise
    composes = noise.composing.covers(keys, wires)
    if device.is_simulator:
        return noise.composing if composes else noise
    if not composes and METADATA_KEY not in task.metadata:
        return noise
    warn(
        "The noise model has other layers than the circuit, so it serves only as a guess, and the "
        "run learns the circuit's own layers. To keep the model's layers, pass it to "
        "generate_edpec_pass_manager as noise."
    )
    return None


def require_angles(task: Task, noise: NoiseModel) -> None:
    """Refuse a model that states the noise of a task's rzz gates only at other angles."""
    for key, pulses in layer_pulses(task.circuit, task.angles):
        if (rzz := noise.find_rzz(key[1], task.circuit.wires)) is None:
            continue
        outside = (pulses < rzz.knots[0] - _REACH) | (pulses > rzz.knots[-1] + _REACH)
        if outside.any():
            raise EDPECError(
                f"The noise model has {describe_layer(key)} at the angles {rzz.knots.tolist()}, "
                f"and the circuit needs it at {pulses[outside][0]:.4g}. Its noise depends on the "
                "angle. Leave the noise option at None, or call learn_noise with this circuit."
            )


def check_failed_fits(circuit: LayeredCircuit, noise: NoiseModel) -> None:
    """Warn of a circuit's layers whose fit has failed, and refuse them if it failed badly."""
    layers = [noise.require(key, circuit.wires) for key in dict.fromkeys(circuit.layer_keys)]
    if not (failures := " ".join(filter(None, (layer.describe_failed_fit() for layer in layers)))):
        return
    message = f"{failures} Learn the noise again, or avoid those qubits."
    # A fit that failed this badly spoils the rates beside it, even outside the light cones.
    if any(np.abs(layer.rates).max(initial=0) > 2 * FAILED_FIT_RATE for layer in layers):
        raise EDPECError(f"The noise model is refused. {message}")
    warn(message)


class ToLearn(NamedTuple):
    """A scope, and the angles at which it has each of the circuits' rzz layers."""

    scope: Scope
    knots: Knots


def learning_scope(
    points: Sequence[tuple[LayeredCircuit, np.ndarray]],
    options: LearningOptions,
    device: Device,
    recall: Callable[[bool], NoiseFit | None] = lambda _: None,
) -> ToLearn:
    """Return what has to be learned for some circuits, by layers or by gates.

    Each circuit comes with its angles, shaped (points, rotations). ``recall`` returns the fit that
    earlier runs left, by gates (``True``) or by layers.
    """
    circuits = [circuit for circuit, _ in points]
    gate_level = options.model == "gates"
    if options.model == "auto":
        gate_level = count_pair_layers(circuits) > MOST_LAYERS and device.composes_layers()
    known, neighbours = recall(gate_level), [*device.coupling(), *options.pairs]
    symmetric = options.auxiliary_settings == 0
    kept = known.scope if known else None
    knots = choose_knots(points, [support.layer for support in kept.supports] if kept else ())
    return ToLearn(scope_of(circuits, neighbours, gate_level, symmetric, kept, knots), knots)


def describe_lacking(circuit: LayeredCircuit, noise: NoiseModel) -> str:
    """Name the flips and the layers of a circuit that a model is silent on, or return ""."""
    lacking = [
        f"the {name} of qubits {qubits[:8]}"
        + (f" and {len(qubits) - 8} more" if qubits[8:] else "")
        for name, stated in (("preparation", noise.preparation), ("readout", noise.readout))
        if (qubits := [qubit for qubit in circuit.qubits if qubit not in stated])
    ]
    keys = dict.fromkeys(circuit.layer_keys)
    lacking += [describe_layer(key) for key in keys if noise.find(key, circuit.wires) is None]
    return " and ".join(lacking)


def scope_beside(given: NoiseModel, circuits: Sequence[LayeredCircuit]) -> Scope:
    """Return the scope that learns what a given model lacks for some circuits.

    A layer of rzz gates is probed at the largest angle that the model has it at, since the flips
    are the same at all.
    """
    knots = {
        key: [float(np.clip(rzz.knots[-1], GRID[0], GRID[-1]))]
        for circuit in circuits
        for key in set(circuit.layer_keys)
        if key[0] == RZZ and (rzz := given.find_rzz(key[1], circuit.wires))
    }
    return replace(scope_of(circuits, (), knots=knots), given=given)


class Guesser:
    """Returns the same object for the same guess, so that what was planned from it is found again.

    The key is the guess itself. A device's calibration can change in place, so nothing less would
    notice every change, and guessing takes far less time than planning.
    """

    def __init__(self) -> None:
        self._guesses: Cache[NoiseModel] = Cache(_GUESSES_KEPT)

    def guess(self, study: Study, earlier: NoiseModel | None, device: Device) -> NoiseModel:
        """Return what was learned before, with any other layer guessed."""
        kept, scope = study.kept, study.unknowns.scope
        if kept is not None and scope == kept.scope:
            return kept.smooth
        earlier = kept.smooth if kept else earlier
        guess = guess_noise(study.unknowns, earlier, device.target(), device.readout())
        rates = tuple(layer.rates.tobytes() for layer in guess.layers)
        flips = tuple(tuple(by_qubit.values()) for by_qubit in guess.flips.values())
        flips += (tuple(guess.joint_readout.values()),)
        return self._guesses.get((scope, guess.guessed_from, rates, flips), lambda: guess)
