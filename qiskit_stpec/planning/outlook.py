"""What the user is told while a large PUB is planned: its progress, and whether there is hope."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from ..execution.waiting import tqdm
from ..logical.strategy import Strategy
from .task import Task

T = TypeVar("T")

# With fewer bases the whole plan is ready at once.
MANY_BASES = 32


def with_progress(bases: Sequence[T], label: str) -> Iterable[T]:
    """Draw a bar over something for each basis, if that takes long and somebody is watching."""
    if len(bases) < MANY_BASES:
        return bases
    return tqdm(bases, label, unit=" bases", leave=False, disable=None, delay=0.3)


def least_shots(task: Task, terms: np.ndarray, strategy: Strategy) -> float:
    """Return the shots that some terms need by themselves, even if they are uncorrelated."""
    squares = task.observables.block(terms)[1] ** 2
    variances = squares @ np.exp(np.minimum(strategy.log_overhead, 500))
    return float(variances.max()) / task.precision**2


def describe_cost(task: Task, terms: np.ndarray, strategy: Strategy) -> str:
    """Say what makes some terms costly."""
    squares = (task.observables.block(terms)[1] ** 2).max(axis=0)
    worst = int(np.argmax(np.log(np.maximum(squares, 1e-300)) + strategy.log_overhead))
    layers = [layer.pairs for layer in task.circuit.layers if len(layer.pairs[0]) == 2]
    scale = task.observables.totals.max() / task.precision
    return (
        f"The circuit has {sum(map(len, layers)):,} two-qubit gates in {len(layers):,} layers. The "
        f"costliest term has to cancel faults of total rate "
        f"{strategy.faults.rates @ strategy.wanted[:, worst]:.3g}, which gives it an overhead of "
        f"{np.exp(min(strategy.log_overhead[worst], 700)):.2g}, and the coefficients add up to "
        f"{scale:,.0f} times the precision."
    )
