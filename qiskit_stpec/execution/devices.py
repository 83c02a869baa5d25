"""Choose the back end for a ``mode``."""

from __future__ import annotations

from typing import Any

from .experiment import Device
from .runtime.device import RuntimeDevice
from .simulator.public import PauliNoiseSimulator, device_of


def as_device(mode: Any, executor_options: Any = None, dynamical_decoupling: Any = None) -> Device:
    """Unwrap the simulator, and wrap anything else for Runtime."""
    if isinstance(mode, PauliNoiseSimulator):
        return device_of(mode)
    return RuntimeDevice(mode, executor_options, dynamical_decoupling)
