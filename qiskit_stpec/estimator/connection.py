"""An Estimator's tie to its mode, which a pickle has to loosen."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from ..execution.devices import as_device
from ..execution.experiment import Device
from ..execution.runtime.device import RuntimeDevice
from ..execution.runtime.reference import Reference
from ..runs.memory import conditions
from .options import EDPECOptions, filter_rule


class Connection:
    """A mode and its device.

    A local one is pickled whole. One on Runtime's service is pickled by name. A copy in the same
    process then shares it, and any other looks the backend up when it is first needed.
    """

    def __init__(self, mode: Any, options: EDPECOptions) -> None:
        self.mode = mode
        self._device: Device | Reference = as_device(
            mode, options.executor, options.dynamical_decoupling
        )
        self._conditions: Hashable = None
        self.conditions(options)

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self._device, RuntimeDevice) and self._device.remote:
            return vars(self) | {"mode": None, "_device": self._device.reference()}
        return vars(self) | ({"mode": None} if isinstance(self._device, Reference) else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(self._device, Reference):
            self.mode = self._device.living()

    def device(self, options: EDPECOptions) -> Device:
        """Return the device under the options as they are now."""
        if isinstance(self._device, Reference):
            self.mode = self.mode or self._device.connect()
            self._device = as_device(self.mode)
        self._device = self._device.with_options(options.executor, options.dynamical_decoupling)
        self._conditions = conditions(self._device, filter_rule(options.leakage_filter))
        return self._device

    def conditions(self, options: EDPECOptions) -> Hashable:
        """Name the settings under which a run would learn. This never asks for an account."""
        if self.mode is not None or not isinstance(self._device, Reference):
            self.device(options)
        return self._conditions
