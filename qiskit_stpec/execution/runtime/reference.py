"""Name a backend or a session in a pickle, which must not hold the account's token."""

from __future__ import annotations

import uuid
import weakref
from dataclasses import dataclass
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime import QiskitRuntimeService

from ...errors import EDPECError

# The modes that have been referred to, so that a copy in this process shares its original's.
_living: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Reference:
    """A mode on a service, without the connection to it."""

    key: str
    backend: str
    fractional: bool
    calibration_id: str | None = None
    on_ibm: bool = True

    @classmethod
    def to(cls, mode: Any, backend: Any, on_ibm: bool = True) -> Reference:
        """Refer to a backend, or to a session on it."""
        key = next((key for key, held in _living.items() if held is mode), uuid.uuid4().hex)
        _living[key] = mode
        calibration_id = backend.calibration_id if on_ibm else None
        return cls(key, backend.name, "rzz" in backend.target, calibration_id, on_ibm)

    def living(self) -> Any:
        """Return the mode itself if this process still has it, or else ``None``."""
        return _living.get(self.key)

    def connect(self) -> Any:
        """Look the backend up in the saved account."""
        if not self.on_ibm:
            raise EDPECError(
                f"This Estimator was saved without its connection to {self.backend}, which may "
                "hold credentials. Set estimator.mode to the backend. What it has learned is kept."
            )
        try:
            return QiskitRuntimeService().backend(
                self.backend,
                use_fractional_gates=self.fractional,
                calibration_id=self.calibration_id,
            )
        except QiskitError as error:
            raise EDPECError(
                f"This Estimator was saved without its connection to {self.backend}, and the "
                f"saved account does not give one ({error}). Set estimator.mode to the backend "
                "or to a session. What it has learned is kept."
            ) from error
