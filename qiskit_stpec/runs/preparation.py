"""Turn PUBs into a run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import EDPECError
from ..execution.experiment import Device
from ..noise.model import NoiseModel
from ..planning.design import Outline
from ..planning.options import EDPECOptions
from ..planning.planner import Planner
from ..planning.setting import CALIBRATION, Piece
from .run import Run
from .submission import Submitter, lay_out


def prepare_run(
    planner: Planner,
    outlines: Sequence[Outline],
    models: Sequence[NoiseModel | None],
    device: Device,
    options: EDPECOptions,
    entropy: int,
) -> Run:
    """Design each PUB, refuse a run that is too large, and lay out its jobs."""
    designs = [planner.design(*given, options) for given in zip(outlines, models, strict=True)]
    shots = sum(design.budget.shots + design.budget.calibration_shots for design in designs)
    if shots > (options.max_shots or np.iinfo(np.int64).max):
        raise EDPECError(
            f"The plan needs {shots:.4g} shots, above max_shots={options.max_shots}. See "
            "estimator.plan for the cause. Ask for a looser precision, use a shorter circuit "
            "or a lower order, or raise max_shots."
        )
    noises = list({id(design.noise): design.noise for design in designs}.values())
    pubs, wholes = [], []
    for index, (design, model) in enumerate(zip(designs, models, strict=True)):
        place = next(i for i, noise in enumerate(noises) if noise is design.noise)
        pubs.append(planner.record(design, options, place, model is not None))
        budget = design.budget
        wholes += [
            Piece(index, setting, point, int(count))
            for (point, setting), count in np.ndenumerate(budget.randomizations)
            if count
        ]
        wholes += [Piece(index, CALIBRATION, 0, int(budget.calibration))] * bool(budget.calibration)
    manifest = lay_out(pubs, wholes, noises, device, options.leakage_filter, entropy)
    return Run(manifest, submitter=Submitter(manifest, [design.choices for design in designs]))
