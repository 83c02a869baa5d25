"""``scheduling_method="stpec"``."""

from __future__ import annotations

from qiskit.passmanager import ConditionalController
from qiskit.transpiler import PassManager, PassManagerConfig
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)

from ..noise.layer import DEVICE_GATES
from .annotate_checks import AnnotateChecks
from .find_layers import FindLayers
from .mark_layers import InsertBoxes
from .note_input import NoteInput
from .unroll import UNROLLED, UnrollEntanglers


class StpecPlugin(PassManagerStagePlugin):
    """The ED+PEC stage with its defaults, in the place of the scheduling stage."""

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        """Make the stage for a preset pass manager."""
        optimised = optimization_level is None or optimization_level >= 2
        passes = [NoteInput(optimised), UnrollEntanglers()]
        translation = PassManagerStagePluginManager().get_passmanager_stage(
            "translation", "translator", pass_manager_config, optimization_level=0
        )
        if translation is not None:
            again = translation.to_flow_controller()
            passes.append(ConditionalController(again, condition=lambda found: found[UNROLLED]))
        passes += [FindLayers(DEVICE_GATES), AnnotateChecks("auto", optimised), InsertBoxes()]
        return PassManager(passes)
