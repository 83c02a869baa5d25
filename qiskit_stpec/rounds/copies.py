"""Choose how many copies of a run's circuits go side by side, and where (docs/copies.md)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, partial
from itertools import islice

import numpy as np

from ..budget import tuning
from ..errors import EDPECError, warn
from ..execution.experiment import Billing
from ..learning.noise_fit import NoiseFit
from ..noise.model import NoiseModel, Source
from ..spacetime.places import Places
from ..strategy.design import Design
from ..strategy.models import describe_lacking
from ..transpiler.free_places import further_places
from .methods import with_methods
from .sizing import Sizer

_Size = Callable[[Places | None], Sizer]


def with_copies(size: _Size, newest: NoiseFit | None) -> Sizer:
    """Return the sizer of a run with as many copies as its option calls for.

    Args:
        size: Returns the run's sizer with copies in some places, or for ``None`` without any.
        newest: What the Estimator has last learned, if anything.

    Raises:
        EDPECError: If the option is a number of copies that the run cannot have.
    """
    one = size(None)
    if not _designs(one):
        return one
    wanted, stated = one.policy.copies, _stated_places(one)
    if wanted == 1 or (wanted == "auto" and not _may_gain(one)):
        chosen = one
    elif wanted == "auto":
        chosen = size(stated) if stated else _cheapest(one, size, newest)
    else:
        chosen = size(_exactly(wanted, one, stated or _kept_places(one, newest), newest))
    if stated and len(_designs(chosen)[0].copies) < len(stated):
        warn(
            f"The noise model was learned with {len(stated)} copies side by side, and this run has "
            "fewer. Their crosstalk is in the model, and cancelling it where it is absent biases "
            f"the values. Set copies={len(stated)}, or noise=None."
        )
    return chosen


def _designs(sizer: Sizer) -> list[Design]:
    """Return the designs of the PUBs that take shots."""
    return [design for design in sizer.designs if design.settings and len(design.task.angles)]


def _may_gain(one: Sizer) -> bool:
    """Return whether a run can have copies, and they could lower its bill."""
    return not (
        _obstacle(one) or one.policy.num_randomizations or one.device.billing is Billing.SHOTS
    )


def _cheapest(one: Sizer, size: _Size, newest: NoiseFit | None) -> Sizer:
    """Return the sizer with the best outlook: of one copy, the learned places, or new places."""
    kept, fresh = _kept_places(one, newest), _worthwhile_places(one, newest)
    outlook = cache(_outlook)

    def better(best: Sizer, places: Places | None) -> Sizer:
        # An order that the user has set may not exist on noisier qubits.
        with suppress(EDPECError):
            return min(best, size(places), key=outlook) if places else best
        return best

    best = better(one, kept)
    # Other places have to be learned anew, which a few more copies do not repay.
    if not fresh or (kept and len(fresh) < 2 * len(kept)):
        return best
    if (best := better(best, fresh)) is not one:
        return best
    # A wide circuit takes more shots in each randomization, which a small budget may not have.
    fewer = (Places(fresh.rows[:count]) for count in range(len(fresh) - 1, 1, -1))
    return better(one, next((each for each in fewer if _as_few_shots(one, each)), None))


def _as_few_shots(one: Sizer, places: Places) -> bool:
    """Return whether some copies can have as few shots in a randomization as a single one has."""
    return all(
        one.device.least_shots(places.widen(design.task.circuit)) <= design.shots_per_randomization
        for design in _designs(one)
    )


def _obstacle(one: Sizer) -> str:
    """Return why a run can have no copies in any place, or ""."""
    if one.policy.order == 0 or not one.policy.measure_mitigation:
        return "a value from order=0 or measure_mitigation=False keeps its own qubits' errors"
    if one.policy.leakage_filter:
        return "the leakage filter would discard the shot of all copies when one leaks"
    if any(model.spacetime for model in _given_models(one)):
        return "a model with spacetime generators holds for one circuit alone"
    return ""


def _exactly(count: int, one: Sizer, known: Places | None, newest: NoiseFit | None) -> Places:
    """Return the places of so many copies, or refuse the run."""
    if not (cause := _obstacle(one)):
        if known and len(known) == count:
            return known
        found = [places for places, _ in islice(_places(one, newest), count - 1)]
        if len(found) == count - 1:
            return found[-1]
        covered = " that the noise model covers" if _given_models(one) else ""
        cause = f"only {len(found) + 1} place(s){covered} were found for the transpiled circuits"
    raise EDPECError(f'copies={count} is refused, since {cause}. Use copies="auto".')


def _given_models(one: Sizer) -> list[NoiseModel]:
    """Return the models that a run takes as they are, and that so have to cover any copy."""
    study = one.manifest.study
    stated = [d.noise for d in _designs(one) if not d.learns and d.task.circuit.layers]
    return list(dict.fromkeys(filter(None, [*stated, study.scope.given if study else None])))


def _can_run(one: Sizer, places: Places) -> bool:
    """Return whether the device has every copy's gates, and any given model has their noise."""
    given = _given_models(one)
    for design in _designs(one):
        wide = places.widen(design.task.circuit)
        try:
            one.device.validate(wide, False)
        except EDPECError:
            return False
        if not all(model.covers(wide.layer_keys, wide.wires) for model in given):
            return False
        if design.noise in given and describe_lacking(wide, design.noise):
            return False
    return True


def _places(one: Sizer, newest: NoiseFit | None) -> Iterator[tuple[Places, float]]:
    """Yield a run's places for ever more copies, as ``further_places`` does."""
    circuits, given = [design.task.circuit for design in _designs(one)], _given_models(one)
    noise = given[0] if given else newest.smooth if newest else None
    return further_places(circuits, one.device, noise, given, partial(_can_run, one))


def _kept_places(one: Sizer, newest: NoiseFit | None) -> Places | None:
    """Return the places that an earlier run has learned, if this one's circuits fit them."""
    own = {qubit for design in _designs(one) for qubit in design.task.circuit.qubits}
    if not (newest and (places := newest.places) and own <= set(places.rows[0])):
        return None
    return places if _can_run(one, places) else None


def _stated_places(one: Sizer) -> Places | None:
    """Return the places of the copies that a given model was learned with, if it was."""
    learned = [model for model in _given_models(one) if model.source is Source.LEARNED]
    if not learned or one.policy.order == 0:
        return None
    found = (places for places, _ in _places(one, None))
    return next((each for each in found if np.size(each.rows) == len(learned[0].readout)), None)


def _worthwhile_places(one: Sizer, newest: NoiseFit | None) -> Places | None:
    """Return the places of as many copies as each lower the bill, by a rough figure for it.

    A copy with r times the errors has the overhead Γʳ, so its shots are worth Γ^(1 − r) of the
    first one's. The smallest round costs the same for any number of copies.
    """
    whole = one.unlimited()
    bill = whole.bill(whole.expected).cost.seconds
    if not bill > 2 * tuning.COPY_SAVES_SECONDS:
        return None
    floor = whole.quote(np.minimum(whole.least, whole.expected)).cost.seconds
    logs = (design.by_term(lambda s: s.prediction.log_overhead) for design in one.designs)
    log_overhead = max(each.max(initial=0) for each in logs)
    if one.policy.extrapolation:
        log_overhead = min(log_overhead, np.log(tuning.EXTRAPOLATED_FROM))
    chosen, worth, spare = None, 1.0, bill - floor
    for places, ratio in _places(one, newest):
        added = np.exp(min(log_overhead * (1 - ratio), 100))
        saved = spare / worth - spare / (worth + added)
        if saved < max(
            tuning.COPY_SAVES_SHARE * (floor + spare / worth), tuning.COPY_SAVES_SECONDS
        ):
            break
        chosen, worth = places, worth + added
    return chosen


def _outlook(sizer: Sizer) -> tuple[float, ...]:
    """Return what a run is expected to give, such that less is better.

    That is the number of values left out, how far the others miss their precision, and the bill.
    """
    sizer = with_methods(sizer)
    quote = sizer.bill(sizer.expected)
    if not (sizer.policy.shares_limits and sizer.shares.limit):
        return 0, 0, quote.cost.seconds
    found = zip(sizer.expected_stds(quote), sizer.designs, strict=True)
    misses = np.concatenate([stds.ravel() / design.task.precision for stds, design in found])
    return np.isnan(misses).sum(), np.nansum(np.log(np.maximum(misses, 1))), quote.cost.seconds
