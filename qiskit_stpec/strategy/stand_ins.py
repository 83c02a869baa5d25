"""Find the settings under which a run's shots give other terms, or say what they would give."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations, islice

import numpy as np

from ..errors import EDPECError
from ..logical.strategy import Order
from ..spacetime.gates import to_codes
from .cover import Cover, cover, is_independent_of_checks
from .design import Design
from .setting import Setting
from .task import name_term

# A refusal tries this many terms on one and two qubits, and names this many terms or bases.
_TRIED, _NAMED = 64, 12


@dataclass(frozen=True, eq=False)
class StandIns:
    """A question to a run's shots.

    Attributes:
        design: The run's design, with the new observables and options.
        cells: Each (basis, point) that has shots. If there is none, any basis may be taken.
        order: The order to use, or ``None`` for each setting's own.
        selected: The run's own ``post_select``.
        bias_tolerance: The bias that a shade may give each observable, or ``None`` for the run's.
    """

    design: Design
    cells: set[tuple[int, int]]
    order: Order | None
    selected: bool
    bias_tolerance: float | None = None

    def assign(self) -> dict[int, Setting]:
        """Return the setting that stands in for each of the run's own, by its place in the design.

        Each term goes to the first basis that measured it and whose corrections cover it. A basis
        that gets no term is left out.

        Raises:
            EDPECError: If some term gets no basis.
        """
        design, terms = self.design, self.design.task.observables.terms
        open_terms, measured_in = np.ones(len(terms), bool), np.full(len(terms), -1)
        stand_ins: dict[int, Setting] = {}
        new_group = 0
        for group in range(len(design.latest)):
            readable = self._readable(group)
            measured_in[readable] = group
            members = np.flatnonzero(readable & open_terms)
            while len(members):
                covers = self._covers(group, terms[members])
                if (covered := _by_all(covers)).all():
                    for place, (candidate, _) in covers.items():
                        given = self._order_of(place), new_group, members, design.measure_mitigation
                        stand_ins[place] = Setting.of(candidate, *given)
                    open_terms[members], new_group = False, new_group + 1
                    break
                members = members[covered]
        for first in np.flatnonzero(open_terms)[:1]:
            group, name = measured_in[first], name_term(terms[first], design.task.labels)
            cause = self._unmeasured() if group < 0 else self._uncovered(group, terms[first])
            raise EDPECError(f"The term {name} cannot be re-analysed: {cause}")
        return stand_ins

    def _readable(self, group: int) -> np.ndarray:
        """Return whether a basis measured each term wherever it is asked for, shaped (terms,)."""
        task, basis = self.design.task, self.design.settings[self.design.latest[group]].basis
        terms, (observables, points) = task.observables.terms, (p.ravel() for p in task.entries)
        readable = ((terms == 0) | (terms == to_codes(basis))).all(axis=1)
        if self.cells:
            without_shots = observables[[(group, k) not in self.cells for k in points.tolist()]]
            readable &= task.observables.sizes[without_shots].sum(axis=0) == 0
        return readable

    def _order_of(self, place: int) -> Order:
        return self.design.settings[place].order if self.order is None else self.order

    def _covers(self, group: int, terms: np.ndarray) -> dict[int, Cover]:
        """Return how each setting of a basis serves some terms, by its place in the design."""
        each = None if self.bias_tolerance is None else self.bias_tolerance / self._largest_sum
        return {
            place: cover(self.design, setting, terms, self._order_of(place), self.selected, each)
            for place, setting in enumerate(self.design.settings)
            if setting.group == group
        }

    @property
    def _largest_sum(self) -> float:
        """The largest Σ|c| of an observable, by which a term's bias can grow in a value."""
        return float(self.design.task.observables.totals.max())

    def _tolerating(self, group: int) -> str:
        """Return the ``bias_tolerance`` that gives all a basis's terms as a sentence, or ""."""
        terms = self.design.task.observables.terms[self._readable(group)]
        covers = replace(self, bias_tolerance=np.inf)._covers(group, terms)
        if not _by_all(covers).all():
            return ""
        strategies = (each.candidate.strategy for each in covers.values())
        bias = max((s.bias_estimates - s.order_bounds).max() for s in strategies)
        # The margin keeps the rounded figure above the bias.
        enough = 1.06 * bias * self._largest_sum
        return f" bias_tolerance={enough:.2g} accepts the bias from the run's shading."

    def _unmeasured(self) -> str:
        """Return the cause and the remedy for a term that no basis reads."""
        labels = self.design.task.labels
        bases = [name_term(to_codes(setting.basis), labels) for setting in self.design.current]
        return (
            "the run did not measure it in that basis at each point that asks for it. Its bases "
            f"are {_listed(bases) or 'none'}. Ask for a term within one, or start a new run."
        )

    def _uncovered(self, group: int, term: np.ndarray) -> str:
        """Return the cause and the remedies for a term that a basis reads and does not cover."""
        setting, labels = self.design.current[group], self.design.task.labels
        raw = "order=0 with post_select=False gives the raw value of any term in its basis."
        if not is_independent_of_checks(setting.faults_for(term[None], 0))[0]:
            return f"the checks fix it, as it is a product of them. {raw}"
        wires, codes = range(len(labels)), to_codes(setting.basis)
        supports = [*((wire,) for wire in wires), *islice(combinations(wires, 2), _TRIED)]
        tried = np.array([codes * np.isin(wires, support) for support in supports], np.uint8)
        covered = tried[_by_all(self._covers(group, tried))]
        names = _listed([name_term(each, labels) for each in covered])
        others = f" These settings do give {names}." * bool(names) + self._tolerating(group)
        if not self.design.post_select:
            selecting = replace(self, design=replace(self.design, post_select=True))
            others += " post_select=True gives it." * bool(
                _by_all(selecting._covers(group, term[None]))[0]
            )
        return (
            "the sampled corrections do not cover it with these settings, so the value would be "
            f"biased.{others} {raw} A new run covers it if it asks for it, or has light_cone=False."
        )


def _by_all(covers: dict[int, Cover]) -> np.ndarray:
    """Return whether every setting covers each term, shaped (terms,)."""
    return np.asarray(np.all([each.covered for each in covers.values()], axis=0))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
