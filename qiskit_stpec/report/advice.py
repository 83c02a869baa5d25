"""Say what sets a PUB's bill, and what would lower it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from math import ceil, exp, floor, log10

import numpy as np

from ..budget.limits import Room
from ..budget.rule import Account
from ..logical.influence import Influences
from ..logical.terms import TermFaults
from ..noise.calibration import pairs_without_rzz
from ..parts.manifest import Offer
from ..rounds.sizing import Sizer
from ..spacetime.circuit import LayeredCircuit
from ..spacetime.requests import METADATA_KEY
from ..strategy.causes import CostedTerm, costliest_term, costly_parts, describe_cost
from ..strategy.design import Design
from ..strategy.tolerance import term_tolerance
from .extrapolation import describe_offers
from .plans import as_text, bill_rows

# A remedy is named if it divides the shots by at least this.
_WORTH_NAMING = 1.25
# Added checks have repaid their gates only above about this overhead.
_CHECKS_MAY_PAY = 10
# The saving of estimated shading takes a propagation at each point, so it is worked out only for
# sweeps of at most this many points.
_MOST_POINTS = 3
# The search for a precision that fits ends within this factor of the narrowest.
_NEAR = 1.1


def advise(sizer: Sizer, pub: int) -> list[str]:
    """Return sentences on the cause of a PUB's bill, and on each remedy that applies to it."""
    design = sizer.designs[pub]
    if not (design.settings and design.task.entries[0].size):
        return []
    row, sentence = _costliest_observable(sizer, pub)
    squares = design.task.observables.sizes[[row]].power(2).toarray()[0]
    term = costliest_term(squares, design.current)
    if design.order == 0 or not design.task.circuit.layers:
        return [sentence]
    return [
        f"{sentence} {describe_cost(design.task, term)}",
        *_poor_parts(term),
        *_swaps(design),
        *_native_rzz(sizer, design, term),
        *_estimated_shading(sizer, design, term),
        *_added_checks(design, term),
    ]


def _costs_by_value(sizer: Sizer, pub: int) -> np.ndarray:
    """Return the circuit shots that each of a PUB's values would need alone, shaped (values,)."""
    standing = sizer.typical[pub]
    _, costs, accounts = standing.units
    roots = standing.variances.sqrt() @ np.sqrt(costs * (accounts == Account.CIRCUIT))
    return np.asarray(roots**2 / standing.precision**2)


def _costliest_observable(sizer: Sizer, pub: int) -> tuple[int, str]:
    """Return the index of the observable that needs the most shots, and a sentence on it."""
    task, costs = sizer.designs[pub].task, _costs_by_value(sizer, pub)
    row = int(task.entries[0].flat[costs.argmax()])
    text = f"{task.name(row)} sets the bill, at a precision of {task.precision:.3g}."
    if (ratio := costs.max() / max(np.median(costs), 1e-300)) >= _WORTH_NAMING and np.median(costs):
        text += f" It needs {ratio:.3g} times the shots of the median observable."
    if len(task.observables.coefficients[[row]].data) > 1:
        size = task.observables.totals[row] / task.precision
        text += f" Its coefficients add up to {size:,.0f} times that precision."
    return row, text


def _poor_parts(term: CostedTerm) -> Iterator[str]:
    """Yield advice to leave out the qubit whose unusually high errors cost a term the most."""
    poor = [part for part in costly_parts(term) if part.poor]
    excesses = Counter({part: part.log_overhead * (1 - 1 / part.over_median) for part in poor})
    by_qubit: Counter[int] = Counter()
    for part, excess in excesses.items():
        by_qubit.update(dict.fromkeys(part.qubits, excess))
    for qubit, excess in by_qubit.most_common(1):
        if (factor := exp(min(excess, 700))) >= _WORTH_NAMING:
            own = [part for part in poor if qubit in part.qubits]
            listed = ", ".join(f"{part.name}: {part.over_median:.0f} times" for part in own)
            yield (
                f"Leave out the device's qubit {qubit}, and transpile again. Its errors are far "
                f"above the median ({listed}). With median ones that term would need "
                f"{factor:.3g} times fewer shots."
            )


def _swaps(design: Design) -> Iterator[str]:
    """Yield advice on the bonds that forced swaps, if those made the circuit much deeper."""
    if not (routing := design.task.metadata.get(METADATA_KEY, {}).get("routing")):
        return
    bonds, layers = routing["bonds"], design.task.circuit.depth
    if bonds and layers >= _WORTH_NAMING * routing["depth"]:
        listed = ", ".join(f"{a}-{b}" for a, b in bonds[:4])
        more = f" and {len(bonds) - 4} more" * (len(bonds) > 4)
        where = "lie on dead couplers" if routing["dead"] else "have no coupler in this layout"
        yield (
            f"Swaps made {layers} layers of a circuit that is {routing['depth']} gates deep, "
            f"because the bonds between your qubits {listed}{more} {where}. Choose a layout or a "
            "device in which they have live couplers, and transpile again."
        )


def _native_rzz(sizer: Sizer, design: Design, term: CostedTerm) -> Iterator[str]:
    """Yield advice to use native rzz gates, if the device may have them and they would pay."""
    circuit, target = design.task.circuit, sizer.device.target()
    if circuit.has_rzz or (target is not None and "cz" not in target):
        return
    if target is not None and pairs_without_rzz(target).issuperset(circuit.edges):
        return
    gates = sum(len(layer.pairs) for layer in circuit.layers if len(layer.pairs[0]) == 2)
    saved = _count_rotations_between_gates(circuit)
    log_overhead = term.setting.strategy.log_overhead[term.column]
    if saved and (factor := exp(min(log_overhead * saved / gates, 700))) >= _WORTH_NAMING:
        yield (
            f"A native rzz would save {saved:,} of the {gates:,} gates, and that term would need "
            f"about {factor:.3g} times fewer shots. Open a Heron with use_fractional_gates=True, "
            "and transpile with generate_edpec_pass_manager(fractional=True)."
        )


def _count_rotations_between_gates(circuit: LayeredCircuit) -> int:
    """Return how often two gates on a pair have a single rotation between them."""
    rotations = Counter(map(tuple, circuit.rotations[:, :2].tolist()))
    count, taken = 0, set[tuple[int, ...]]()
    for slot, (before, after) in enumerate(pairwise(circuit.layers), 1):
        shared = (set(before.pairs) - taken).intersection(after.pairs)
        taken = {p for p in shared if p[1:] and rotations[slot, p[0]] + rotations[slot, p[1]] == 1}
        count += len(taken)
    return count


def _estimated_shading(sizer: Sizer, design: Design, term: CostedTerm) -> Iterator[str]:
    """Yield advice to set ``shading="estimated"``, if that would make a term much cheaper."""
    task, policy = design.task, sizer.policy
    term_faults, strategy = term.setting.term_faults, term.setting.strategy
    if design.shading == "estimated" or not (policy.light_cone and task.angles.size):
        return
    if len(task.angles) > _MOST_POINTS or term.log_overhead < 2 * np.log(_WORTH_NAMING):
        return
    alone = TermFaults.of(term_faults.pool, "", (), term_faults.terms[[term.column]], 0)
    influences, bias = Influences(task.angles), term_tolerance(task, policy)
    if (shade := strategy.shade) is not None:
        influences, bias = shade.influence.source, shade.tolerances[term.column]
    (shaded,) = alone.shaded_pec("estimated", influences, np.array([bias])).log_overhead
    if (factor := exp(min(strategy.log_overhead[term.column] - shaded, 700))) >= _WORTH_NAMING:
        yield (
            f'With shading="estimated" that term would need about {factor:.3g} times fewer shots. '
            "Its bias is then held to an estimate, and no longer to a bound."
        )


def _added_checks(design: Design, term: CostedTerm) -> Iterator[str]:
    """Yield advice to add checks, if a costly term has none and they were not tried."""
    annotation = design.task.metadata.get(METADATA_KEY, {})
    compared = "candidates" in annotation or term.setting.strategy.used.any()
    if not compared and design.task.angles.size and term.log_overhead >= np.log(_CHECKS_MAY_PAY):
        yield (
            "No check protects that term. Transpile with generate_edpec_pass_manager(add_checks="
            '"auto"), which adds checks and reads symmetries if that is cheaper.'
        )


def fitting_precision(sizer: Sizer, room: Room) -> list[str]:
    """Return a sentence on the precision that fits in a room, unless the run fits already."""

    def fits(factor: float) -> bool:
        other = sizer.with_precision_times(factor) if factor != 1 else sizer
        return not room.passed_by(other.bill(other.expected).cost)

    if sizer.policy.num_randomizations or fits(1):
        return []
    finest = min(design.task.precision for design in sizer.designs)
    # The bill never rises as the precision widens, so halving an interval finds the narrowest.
    low, high = (
        finest,
        max(design.task.observables.totals.max(initial=0) for design in sizer.designs),
    )
    if high <= low or not fits(high / finest):
        return ["No useful precision fits under the cap."]
    while high > _NEAR * low and (middle := _rounded_up((low * high) ** 0.5)) < high:
        low, high = (low, middle) if fits(middle / finest) else (middle, high)
    if len({design.task.precision for design in sizer.designs}) > 1:
        return [
            f"Precisions {_rounded_up(high / finest):.2g} times as wide would fit under the cap."
        ]
    return [f"A precision of {_rounded_up(high):.2g} would fit under the cap."]


def advise_on_refusal(sizer: Sizer, room: Room, offers: Sequence[Offer | None] = ()) -> str:
    """Return what would bring a run into a room, advice on its costliest PUB, and its table."""
    quote = sizer.bill(sizer.expected)
    seconds = [bill.qpu_seconds for bill in quote.bills]
    pub = int(np.argmax(seconds))
    label = [f"PUB {pub} costs the most."] * (len(seconds) > 1)
    advice = " ".join(
        [*fitting_precision(sizer, room), *describe_offers(offers), *label, *advise(sizer, pub)]
    )
    return f"{advice}\n{as_text(bill_rows(seconds, sizer.expected_stds(quote)))}"


def _rounded_up(number: float) -> float:
    """Return the next number of two significant digits."""
    unit = 10.0 ** (floor(log10(number)) - 1)
    return ceil(number / unit - 1e-9) * unit
