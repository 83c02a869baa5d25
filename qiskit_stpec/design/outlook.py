"""Say early that a large PUB is hopeless, and say why a plan is costly."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import EDPECError, warn
from ..logical.pool import FaultPool
from ..logical.strategy import Strategy
from ..noise.model import Hint, NoiseModel
from .bases import Survey
from .choice import Menu
from .policy import DEFAULT_MAX_SHOTS, Policy
from .progress import MANY_BASES
from .task import Task

# The bases that are costed first. They hold the largest terms.
_SAMPLED = 16
# No other grouping makes up for this many times max_shots.
_BEYOND_HOPE = 2


def forewarn(
    task: Task, survey: Survey, noise: NoiseModel, light_cone: bool, policy: Policy, running: bool
) -> bool:
    """Bound the shots of many bases from a few. If there is no hope, warn, or refuse a run."""
    if len(survey.bases) < MANY_BASES or policy.num_randomizations or not policy.max_shots:
        return False
    observables, sample = task.observables, survey.bases[:_SAMPLED]
    terms = observables.terms[np.concatenate([basis.terms for basis in sample])]
    pool = FaultPool(survey.frame, noise, terms, light_cone)
    totals, costed = np.zeros(len(observables.totals)), []
    for basis in sample:
        menu = Menu(pool, basis, observables, policy.post_select)
        choice = min(menu.choices(0 if policy.order == 0 else 1), key=menu.log_cost)
        rows, deviations = menu.deviations(choice)
        totals[rows] += deviations
        costed.append((basis.terms, choice.strategy))
    # The other bases cost at least what they would without noise.
    for basis in survey.bases[_SAMPLED:]:
        rows, block = observables.block(basis.terms)
        totals[rows] += np.linalg.norm(block, axis=1)
    if (shots := (totals.max() / task.precision) ** 2) < _BEYOND_HOPE * policy.max_shots:
        return False
    message = (
        f"The plan is hopeless: its {len(survey.bases):,} bases need over {shots:.2g} shots, above "
        f"max_shots={policy.max_shots}. {describe_cost(task, costed)} Use a shorter circuit or "
        "quieter qubits, or ask for a looser precision."
    )
    # A flat guess says too little of a device to refuse a run under the default cap.
    sure = noise.guessed_from is not Hint.FLAT or policy.max_shots != DEFAULT_MAX_SHOTS
    if running and sure and policy.adaptive is not True:
        raise EDPECError(message)
    warn(message)
    return True


def describe_cost(task: Task, costed: Sequence[tuple[np.ndarray, Strategy]]) -> str:
    """Name the causes of the cost, from the terms and the strategy of some bases."""
    sizes = np.log(np.maximum(task.observables.sizes.power(2).sum(axis=0), 1e-300))
    terms, strategy = max(costed, key=lambda pair: (sizes[pair[0]] + pair[1].log_overhead).max())
    worst = int(np.argmax(sizes[terms] + strategy.log_overhead))
    layers = [layer.pairs for layer in task.circuit.layers if len(layer.pairs[0]) == 2]
    return (
        f"The circuit has {sum(map(len, layers)):,} two-qubit gates in {len(layers):,} layers. The "
        f"costliest term has to cancel faults of total rate "
        f"{strategy.faults.rates @ strategy.wanted[:, worst]:.3g}, which gives it an overhead of "
        f"{np.exp(min(strategy.log_overhead[worst], 700)):.3g}, and the coefficients add up to "
        f"{task.observables.totals.max() / task.precision:,.0f} times the precision."
    )
