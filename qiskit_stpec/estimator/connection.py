"""An Estimator's mode and device, and how a pickle stores them without credentials."""

from __future__ import annotations

import contextvars
from typing import Any

from ..execution.backend.provider import ProviderDevice
from ..execution.devices import as_device
from ..execution.experiment import Device
from ..execution.rehearsal.device import RehearsalDevice
from ..execution.runtime.device import RuntimeDevice
from ..execution.runtime.reference import Reference
from ..run.memory import conditions
from ..storage.pickles import SavedMode
from .options import EDPECOptions, filter_rule


class Connection:
    """A mode and its device.

    A local one is pickled whole. One on a service is pickled by name. A copy in the same process
    then shares it, and any other looks an IBM backend up when it is first needed.
    """

    def __init__(self, mode: Any, options: EDPECOptions) -> None:
        """Connect to a user's mode, or to the ``SavedMode`` of a pickle."""
        self._device: Device | Reference
        if isinstance(mode, SavedMode):
            self._resume(mode, options)
        else:
            self.mode = mode
            self._device = as_device(mode, options.executor, options.dynamical_decoupling)
            self.device(options)

    def _resume(self, saved: SavedMode, options: EDPECOptions) -> None:
        self._conditions = saved.conditions
        if isinstance(saved.mode, Reference):
            self.mode, self._device = saved.mode.living(), saved.mode
            return
        # In an empty context, a backend cannot join the session of a ``with`` around the loading.
        arguments = saved.mode, options.executor, options.dynamical_decoupling
        self.mode, self._device = saved.mode, contextvars.Context().run(as_device, *arguments)
        if isinstance(self._device, RehearsalDevice):
            self._device.resume_seeds(saved.seeds)

    def saved(self, options: EDPECOptions) -> SavedMode:
        """Return the mode as a pickle may hold it."""
        under, device = self.conditions(options), self._device
        if isinstance(device, Reference):
            return SavedMode(device, under)
        if isinstance(device, RehearsalDevice):
            return SavedMode(device.mode, under, device.seed_state)
        if isinstance(device, RuntimeDevice):
            return SavedMode(Reference.to(device.mode, device.backend), under)
        if isinstance(device, ProviderDevice):
            return SavedMode(Reference.to(device.backend, device.backend, on_ibm=False), under)
        return SavedMode(self.mode, under)

    def device(self, options: EDPECOptions) -> Device:
        """Return the device under the options as they are now."""
        if isinstance(self._device, Reference):
            self.mode = self.mode or self._device.connect()
            self._device = as_device(self.mode)
        device = self._device.with_options(options.executor, options.dynamical_decoupling)
        self._device = device.with_run_options(options.run_options)
        self._conditions = conditions(self._device, filter_rule(options.leakage_filter))
        return self._device

    def conditions(self, options: EDPECOptions) -> str:
        """Return a name for the settings that decide the noise. No account is opened for it."""
        if self.mode is not None or not isinstance(self._device, Reference):
            self.device(options)
        return self._conditions
