"""The simulator as users see it."""

from __future__ import annotations

from concurrent.futures import Executor

from ..._pickling import Pickled, shallow_copy
from ...errors import EDPECError
from ...noise.physical import PhysicalNoise, model_of
from .device import SimulatedDevice


class PauliNoiseSimulator(Pickled):
    """A simulated device whose noise is exactly a :class:`PhysicalNoise`.

    It takes any one-qubit gates and Clifford two-qubit gates, and has no coupling map. Its cost
    doubles with each qubit that the non-Clifford rotations span. Checks are free.

    Args:
        noise: The device's noise. Its rates cannot be negative.
        seed: Fixes the results of a sequence of runs, however the work is divided.
        executor: Where to simulate, such as Dask's ``client.get_executor()``. The default is a
            thread for each core.
        leakage: The probability that a qubit leaks in a two-qubit gate. It then acts and reads at
            random until the end, and fails the leakage filter.
    """

    def __init__(
        self,
        noise: PhysicalNoise,
        seed: int | None = None,
        *,
        executor: Executor | None = None,
        leakage: float = 0.0,
    ) -> None:
        if not isinstance(noise, PhysicalNoise):
            raise EDPECError(
                f"noise must be a PhysicalNoise, not a {type(noise).__name__}. Read a file with "
                "PhysicalNoise.load."
            )
        if not 0 <= leakage < 1:
            raise EDPECError(f"leakage is {leakage}, but must be a probability below 1.")
        if executor is not None and not isinstance(executor, Executor):
            raise EDPECError(
                "executor must be a concurrent.futures.Executor. For Dask, pass "
                "client.get_executor()."
            )
        self._device = SimulatedDevice(model_of(noise), seed, executor, leakage)

    __copy__ = shallow_copy


def device_of(simulator: PauliNoiseSimulator) -> SimulatedDevice:
    """Unwrap a user's simulator."""
    return simulator._device
