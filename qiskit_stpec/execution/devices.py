"""Choose the back end for a ``mode``."""

from __future__ import annotations

from typing import Any

from .experiment import Device
from .runtime.device import RuntimeDevice


def as_device(mode: Any, executor_options: Any = None) -> Device:
    """Return the simulator as it is, and wrap anything else for Runtime."""
    return mode if isinstance(mode, Device) else RuntimeDevice(mode, executor_options)
