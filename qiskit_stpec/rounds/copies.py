"""Choose how many copies of a run's circuits go side by side, and where (docs/copies.md)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ..budget import tuning
from ..errors import EDPECError
from ..execution.experiment import Billing
from ..learning.noise_fit import NoiseFit
from ..noise.model import NoiseModel
from ..spacetime.places import Places
from ..strategy.models import describe_lacking
from ..transpiler.free_places import further_places
from .methods import with_methods
from .sizing import Sizer


def with_copies(size: Callable[[Places | None], Sizer], newest: NoiseFit | None) -> Sizer:
    """Return the sizer of a run with as many copies as its option calls for.

    Args:
        size: Returns the run's sizer with copies in some places, or for ``None`` without any.
        newest: What the Estimator has last learned, if anything.

    Raises:
        EDPECError: If the option is a number of copies that the run cannot have.
    """
    one = size(None)
    if (wanted := one.policy.copies) == 1 or not any(design.settings for design in one.designs):
        return one
    if wanted != "auto":
        return size(_exactly(wanted, one, newest))
    if _obstacle(one) or one.policy.num_randomizations or one.device.billing is Billing.SHOTS:
        return one
    kept, fresh = _learned_places(one, newest), _worthwhile_places(one, newest)
    # Other places have to be learned anew, which a few more copies do not repay.
    tried = [kept] if kept and (not fresh or len(fresh) < 2 * len(kept)) else [kept, fresh]
    sizers = [one]
    for places in filter(None, tried):
        # An order that the user has set may not exist on noisier qubits.
        with suppress(EDPECError):
            sizers.append(size(places))
    return min(sizers, key=_outlook) if sizers[1:] else one


def _obstacle(one: Sizer) -> str:
    """Return why a run can have no copies in any place, or ""."""
    if one.policy.order == 0:
        return "the values of order=0 belong to the qubits that they were measured on"
    if one.policy.leakage_filter:
        return "the leakage filter would discard the shot of all copies when one leaks"
    if any(model.spacetime for model in _given_models(one)):
        return "a model with spacetime generators holds for one circuit alone"
    return ""


def _exactly(count: int, one: Sizer, newest: NoiseFit | None) -> Places:
    """Return the places of so many copies, or refuse the run."""
    if not (cause := _obstacle(one)):
        if (kept := _learned_places(one, newest)) and len(kept) == count:
            return kept
        found = [places for places, _ in islice(_places(one, newest), count - 1)]
        if len(found) == count - 1:
            return found[-1]
        covered = " that the noise model covers" * bool(_given_models(one))
        cause = f"only {len(found) + 1} place(s){covered} were found for the transpiled circuits"
    raise EDPECError(f'copies={count} is refused, since {cause}. Use copies="auto".')


def _given_models(one: Sizer) -> list[NoiseModel]:
    """Return the models that a run takes as they are, and that so have to cover any copy."""
    study = one.manifest.study
    stated = [d.noise for d in one.designs if d.settings and not d.learns and d.task.circuit.layers]
    return list(dict.fromkeys(filter(None, [*stated, study.scope.given if study else None])))


def _places(
    one: Sizer, newest: NoiseFit | None, learned: bool = False
) -> Iterator[tuple[Places, float]]:
    """Yield as ``further_places`` does. With ``learned``, only where ``newest`` has the layers."""
    designs, given = [design for design in one.designs if design.settings], _given_models(one)
    kept = [newest.smooth] if newest else []

    def accepts(places: Places) -> bool:
        for design in designs:
            wide = places.widen(design.task.circuit)
            try:
                one.device.validate(wide, False)
            except EDPECError:
                return False
            models = given + kept * learned
            if not all(model.covers(wide.layer_keys, wide.wires) for model in models):
                return False
            if design.noise in given and describe_lacking(wide, design.noise):
                return False
        return True

    circuits, noise = [design.task.circuit for design in designs], (*given, *kept, None)[0]
    return further_places(circuits, one.device, noise, given + kept * learned, accepts)


def _learned_places(one: Sizer, newest: NoiseFit | None) -> Places | None:
    """Return the places of all the copies that an earlier run has learned, if it had any."""
    own = {qubit for design in one.designs for qubit in design.task.circuit.qubits}
    if not (newest and one.manifest.study and len(newest.scope.qubits) >= 2 * len(own)):
        return None
    return max((places for places, _ in _places(one, newest, learned=True)), key=len, default=None)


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
