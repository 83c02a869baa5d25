"""Judge the model by all its tests, and say what its misfit adds to each error bar.

The paper tests its model on the acceptance alone (Appendix D.3), as ``diagnosis`` does. The other
tests are described in docs/warnings.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..noise.model import Source
from .angles import judge_angles
from .bunching import judge_bunching
from .copies import judge_copies
from .diagnosis import Rate, checks_are_off, judge_acceptance, judge_learning, pass_rates
from .estimates import Estimates
from .exact_values import judge_exact_values
from .shifts import Departure, Finding, path_share, shift_sizes
from .tallies import Tallies
from .twins import judge_twins

# Beyond this many σ a departure is no longer in doubt, and more shots would not take it away.
_CONFIRMED = 4
# The share of a raw value's error that native rzz gates leave, by couplings that no Pauli model
# holds. On simulated chips its median is 0.6 to 1.7%, and its largest 4.3%.
_RZZ_REMAINDER = 0.02
# The share of that error by which an imported model is taken to be off until twins say more. Its
# learner assumed that conjugate Paulis are alike, and its uncertainty is not imported.
_IMPORTED_ERROR = 0.15


class Violations(NamedTuple):
    """The warning from each test of the model, or "" if the test gives none."""

    acceptance: str
    twins: str
    fit: str
    exact_values: str
    angles: str
    copies: str


@dataclass(frozen=True, eq=False)
class Judgement:
    """What the tests say of a PUB's model. Arrays are shaped (values,).

    Attributes:
        report: The result's ``metadata["validation"]``, without its warnings.
        rates: The passing rate of each check.
        violations: What contradicts the model, and would move a value by over its error bar.
        departures: All that the tests have seen, whether it is significant or not.
        unseen: The variance from misfits that are known to exist, and too small for any test.
    """

    report: dict[str, Any]
    rates: dict[str, Rate]
    violations: Violations
    departures: Sequence[Departure]
    unseen: np.ndarray

    @cached_property
    def variances(self) -> np.ndarray:
        """What the misfit adds to each variance. The tests see the same causes, so none adds up."""
        return np.max([self.unseen, *(each.variances for each in self.departures)], axis=0)

    @cached_property
    def confirmed(self) -> np.ndarray:
        """The part of ``variances`` that is beyond doubt."""
        sure = (each.variances * (each.scores > _CONFIRMED) for each in self.departures)
        return np.max([self.unseen, *sure], axis=0)


def judge_model(tallies: Tallies, estimates: Estimates, on_hardware: bool) -> Judgement:
    """Return the outcome of every test of a PUB's model.

    ``on_hardware`` says whether the device can have errors that are not Pauli errors.
    """
    design, rates = tallies.design, pass_rates(tallies)
    twins, report = judge_twins(tallies, estimates, checks_are_off(rates))
    acceptance, bunching = (
        judge_acceptance(tallies, estimates, rates),
        judge_bunching(tallies, estimates),
    )
    exact = (
        judge_exact_values(tallies, estimates) if design.twins and design.order != 0 else Finding()
    )
    fit, angles = judge_learning(tallies, estimates), judge_angles(tallies, estimates)
    # Rates that are plainly wrong can look like bunches too, and have another remedy.
    checks = acceptance.warning or bunching.warning
    copies = judge_copies(tallies, estimates)
    violations = Violations(checks, *(each.warning for each in (twins, fit, exact, angles, copies)))
    report["fit"], unseen = tallies.goodness, np.zeros(estimates.evs.size)
    # At order 0 the user asks for the device's own values, which no model enters.
    if design.order == 0 or not design.settings:
        return Judgement(report, rates, violations, [], unseen)
    findings = twins, acceptance, bunching, fit, exact, angles, copies
    departures = [each for finding in findings for each in finding.departures]
    return Judgement(
        report, rates, violations, departures, _unseen(tallies, estimates, report, on_hardware)
    )


def _unseen(
    tallies: Tallies, estimates: Estimates, report: dict[str, Any], on_hardware: bool
) -> np.ndarray:
    """Return the variance from the remainder of rzz gates and from an imported model: (values,)."""
    design = tallies.design
    remainder = _RZZ_REMAINDER * (on_hardware and design.task.circuit.has_rzz)
    imported = any(setting.noise.source is Source.IMPORTED for setting in design.settings)
    if not (remainder or imported):
        return np.zeros(estimates.evs.size)
    lost = -np.expm1(-path_share(design) * tallies.predicted("log_gamma"))
    if len(report["predicted"]):
        # A twin follows one of the term's own paths, and so knows its damping better.
        lost = np.minimum(lost, max(1 - np.abs(report["predicted"]).mean(), 0))
    raw_errors = shift_sizes(tallies, estimates, lost)
    prior = (_IMPORTED_ERROR * imported * raw_errors) ** 2
    tested = np.nan_to_num(report["shift_stds"].ravel(), nan=np.inf) ** 2
    return (remainder * raw_errors) ** 2 + prior / (1 + prior / np.maximum(tested, 1e-300))
