"""Say early that a large PUB is hopeless, and say why a plan is costly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import EDPECError, warn
from ..logical.pool import FaultPool
from ..logical.strategy import Order, Strategy
from ..noise.layer import FAILED_FIT_RATE
from ..noise.model import Hint, NoiseModel
from .bases import Survey
from .menu import Menu
from .policy import DEFAULT_MAX_SHOTS, Policy
from .progress import MANY_BASES
from .task import Observables, Task

# The bases that are costed first. They hold the largest terms, and so most of the cost.
_SAMPLED = 16
# No other grouping makes up for this many times max_shots.
_BEYOND_HOPE = 2
# Beyond this the budget's products of overheads would overflow.
_HOPELESS_OVERHEAD = 1e100


class Outlook(NamedTuple):
    """What a few of a PUB's many bases say of its cost.

    Attributes:
        std: The largest standard deviation that an observable has at least, for one shot in all.
        costed: The terms and the strategy of each of those bases.
    """

    std: float
    costed: list[tuple[np.ndarray, Strategy]]


def needs_outlook(survey: Survey, policy: Policy) -> bool:
    """Return whether a PUB takes long to plan, and has a cap that it might miss."""
    capped = bool(policy.max_shots) and not policy.num_randomizations
    return capped and len(survey.bases) >= MANY_BASES


def look_ahead(
    observables: Observables,
    survey: Survey,
    noise: NoiseModel,
    light_cone: bool,
    post_select: bool,
    order: Order,
) -> Outlook:
    """Return a lower bound on the cost, from the first bases at ``order``, which is 0 or 1."""
    sample = survey.bases[:_SAMPLED]
    terms = observables.terms[np.concatenate([basis.terms for basis in sample])]
    pool = FaultPool(survey.frame, noise, terms, light_cone)
    totals, costed = np.zeros(len(observables.totals)), []
    for basis in sample:
        menu = Menu(pool, basis, observables, post_select)
        choice = min(menu.choices(order), key=menu.log_cost)
        rows, stds = menu.shot_stds(choice)
        totals[rows] += stds
        costed.append((basis.terms, choice.strategy))
    # The other bases cost at least what they would without noise.
    for basis in survey.bases[_SAMPLED:]:
        rows, block = observables.block(basis.terms)
        totals[rows] += np.linalg.norm(block, axis=1)
    return Outlook(float(totals.max()), costed)


def forewarn(
    task: Task, survey: Survey, outlook: Outlook, noise: NoiseModel, policy: Policy, running: bool
) -> bool:
    """Return whether a PUB is far beyond ``max_shots``. If so, warn, or refuse a run."""
    shots = (outlook.std / task.precision) ** 2
    if not policy.max_shots or shots < _BEYOND_HOPE * policy.max_shots:
        return False
    message = (
        f"The plan is hopeless: its {len(survey.bases):,} bases need over {shots:.2g} shots, above "
        f"max_shots={policy.max_shots}. {describe_cost(task, outlook.costed)} Use a shorter "
        "circuit or quieter qubits, or ask for a looser precision."
    )
    # A flat guess says too little of a device to refuse a run under the default cap.
    sure = noise.guessed_from is not Hint.FLAT or policy.max_shots != DEFAULT_MAX_SHOTS
    if running and sure and policy.adaptive is not True:
        raise EDPECError(message)
    warn(message)
    return True


def describe_cost(task: Task, costed: Sequence[tuple[np.ndarray, Strategy]]) -> str:
    """Return sentences on what causes the cost, from the terms and strategy of some bases."""
    log_squares = np.log(np.maximum(task.observables.sizes.power(2).sum(axis=0), 1e-300))
    terms, strategy = max(
        costed, key=lambda pair: (log_squares[pair[0]] + pair[1].log_overhead).max()
    )
    worst = int(np.argmax(log_squares[terms] + strategy.log_overhead))
    layers = [layer.pairs for layer in task.circuit.layers if len(layer.pairs[0]) == 2]
    return (
        f"The circuit has {sum(map(len, layers)):,} two-qubit gates in {len(layers):,} layers. The "
        f"costliest term has to cancel faults of total rate "
        f"{strategy.faults.rates @ strategy.wanted[:, worst]:.3g}, which gives it an overhead of "
        f"{np.exp(min(strategy.log_overhead[worst], 700)):.3g}, and the coefficients add up to "
        f"{task.observables.totals.max() / task.precision:,.0f} times the precision."
    )


def check_rates(
    task: Task, noise: NoiseModel, strategies: Sequence[Strategy], policy: Policy
) -> None:
    """Refuse a model that makes a plan meaningless, and warn of layers whose fit has failed."""
    circuit = task.circuit
    layers = [noise.require(key, circuit.wires) for key in dict.fromkeys(circuit.layer_keys)]
    # A fit that failed this badly spoils the rates beside it, even outside the light cones.
    absurd = any(np.abs(layer.rates).max(initial=0) > 2 * FAILED_FIT_RATE for layer in layers)
    failures = " ".join(filter(None, (layer.describe_failed_fit() for layer in layers)))
    worst = max((strategy.log_overhead.max() for strategy in strategies), default=0)
    hopeless = worst > np.log(_HOPELESS_OVERHEAD)
    most = np.log((policy.max_shots or _HOPELESS_OVERHEAD) * task.precision**2)
    costly = hopeless or (worst > most and policy.num_randomizations is None)
    if hopeless or (failures and (absurd or costly)):
        cost = f", with an overhead of 10^{worst / np.log(10):.1f}" if costly else ""
        remedy = f"{failures} Learn the noise again, or avoid those qubits."
        raise EDPECError(
            f"The plan is refused{cost}. {remedy if failures else 'Shorten the circuit.'}"
        )
    if failures:
        warn(f"{failures} Learn the layer again, or avoid those qubits.")
