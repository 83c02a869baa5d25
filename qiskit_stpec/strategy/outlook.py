"""Say early that a large PUB is hopeless, and say why a plan is costly."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import EDPECError, warn
from ..logical.pool import FaultPool
from ..logical.strategy import Order
from ..noise.layer import FAILED_FIT_RATE
from ..noise.model import Hint, NoiseModel
from .bases import Survey
from .causes import costliest_term, describe_cost
from .choice import Choice
from .menu import Menu
from .policy import DEFAULT_MAX_SHOTS, Policy
from .shaded_menu import WORTH_SEARCHING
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
        costed: The terms and the choice of each of those bases.
        checks_pay: Whether any of them is notably cheaper with checks, or has to use them.
    """

    std: float
    costed: list[tuple[np.ndarray, Choice]]
    checks_pay: bool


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
    checks_pay = order == 0 or not light_cone
    for basis in sample:
        menu = Menu(pool, basis, observables, post_select)
        choice = min(menu.choices(order), key=menu.log_cost)
        plain = Menu(pool, basis, observables, False).choices(order)[0]
        checks_pay |= menu.log_cost(plain) - menu.log_cost(choice) >= WORTH_SEARCHING
        rows, stds = menu.shot_stds(choice)
        totals[rows] += stds
        costed.append((basis.terms, choice))
    # The other bases cost at least what they would without noise.
    for basis in survey.bases[_SAMPLED:]:
        rows, block = observables.block(basis.terms)
        totals[rows] += np.linalg.norm(block, axis=1)
    return Outlook(float(totals.max()), costed, checks_pay)


def forewarn(
    task: Task, survey: Survey, outlook: Outlook, noise: NoiseModel, policy: Policy, running: bool
) -> bool:
    """Return whether a PUB is far beyond ``max_shots``. If so, warn, or refuse a run."""
    shots = (outlook.std / task.precision) ** 2
    if policy.num_randomizations or not policy.max_shots or shots < _BEYOND_HOPE * policy.max_shots:
        return False
    message = (
        f"The plan is hopeless: its {len(survey.bases):,} bases need over {shots:.2g} shots, above "
        f"max_shots={policy.max_shots}. {_describe(task, outlook.costed)} The coefficients add up "
        f"to {task.observables.totals.max() / task.precision:,.0f} times the precision, which "
        f"would have to be over {outlook.std / policy.max_shots**0.5:.2g} to fit. A shorter "
        "circuit or quieter qubits would lower that."
    )
    # A flat guess says too little of a device to refuse a run under the default cap.
    sure = noise.guessed_from is not Hint.FLAT or policy.max_shots != DEFAULT_MAX_SHOTS
    if running and sure and policy.adaptive is not True:
        raise EDPECError(message)
    warn(message)
    return True


def _describe(task: Task, costed: Sequence[tuple[np.ndarray, Choice]]) -> str:
    """Return sentences on what causes the cost, from the terms and the choice of some bases."""
    squares = task.observables.sizes.power(2).sum(axis=0)
    return describe_cost(task, costliest_term(squares, costed))


def check_rates(
    task: Task, noise: NoiseModel, costed: Sequence[tuple[np.ndarray, Choice]], policy: Policy
) -> None:
    """Refuse a model that makes a plan meaningless, and warn of layers whose fit has failed."""
    circuit = task.circuit
    layers = [noise.require(key, circuit.wires) for key in dict.fromkeys(circuit.layer_keys)]
    # A fit that failed this badly spoils the rates beside it, even outside the light cones.
    absurd = any(np.abs(layer.rates).max(initial=0) > 2 * FAILED_FIT_RATE for layer in layers)
    failures = " ".join(filter(None, (layer.describe_failed_fit() for layer in layers)))
    worst = max((choice.strategy.log_overhead.max() for _, choice in costed), default=0)
    hopeless = worst > np.log(_HOPELESS_OVERHEAD)
    most = np.log((policy.max_shots or _HOPELESS_OVERHEAD) * task.precision**2)
    costly = hopeless or (worst > most and policy.num_randomizations is None)
    if hopeless or (failures and (absurd or costly)):
        cost = f", with an overhead of 10^{worst / np.log(10):.1f}" if costly else ""
        if failures:
            remedy = f"{failures} Learn the noise again, or avoid those qubits."
        else:
            remedy = f"{_describe(task, costed)} Shorten the circuit."
        raise EDPECError(f"The plan is refused{cost}. {remedy}")
    if failures:
        warn(f"{failures} Learn the layer again, or avoid those qubits.")
