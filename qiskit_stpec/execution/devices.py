"""Choose the device for a ``mode``."""

from __future__ import annotations

from typing import Any

from .backend.provider import ProviderDevice
from .experiment import Device
from .rehearsal.device import RehearsalDevice, is_simulated
from .runtime.device import RuntimeDevice, open_executor, service_of
from .simulator.public import PauliNoiseSimulator, device_of


def as_device(mode: Any, executor_options: Any = None, dynamical_decoupling: Any = None) -> Device:
    """Return the device of our simulator, of IBM's service, of Aer, or of another provider."""
    if isinstance(mode, PauliNoiseSimulator):
        return device_of(mode)
    executor = open_executor(mode)
    if service_of(executor) is not None:
        return RuntimeDevice(executor, executor_options, dynamical_decoupling)
    if is_simulated(executor.backend()):
        return RehearsalDevice(executor, executor_options, dynamical_decoupling)
    return ProviderDevice(executor.backend()).with_options(executor_options, dynamical_decoupling)
