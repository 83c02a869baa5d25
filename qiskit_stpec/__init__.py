"""Spacetime probabilistic error cancellation with error detection, for Qiskit.

The public interface is what this module, ``library`` and ``visualization`` export.
"""

from importlib.metadata import version as _version

from .errors import EDPECError, EDPECWarning
from .estimator.estimator import EDPECEstimator
from .estimator.job import EDPECJob, EDPECJobError
from .estimator.learn import learn_noise
from .estimator.options import EDPECOptions
from .estimator.pickling import register_forms as _register_forms
from .execution.simulator.public import PauliNoiseSimulator
from .logical.noise import LogicalNoise
from .noise.physical import PhysicalNoise
from .spacetime.requests import Check
from .transpiler.factory import generate_edpec_pass_manager

_register_forms()

__version__ = _version("qiskit-stpec")
__all__ = [
    "Check",
    "EDPECError",
    "EDPECEstimator",
    "EDPECJob",
    "EDPECJobError",
    "EDPECOptions",
    "EDPECWarning",
    "LogicalNoise",
    "PauliNoiseSimulator",
    "PhysicalNoise",
    "generate_edpec_pass_manager",
    "learn_noise",
]
