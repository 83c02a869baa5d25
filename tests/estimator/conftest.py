import pytest

from qiskit_stpec.execution import splitting
from qiskit_stpec.execution.runtime import calls
from tests.support.hardware import fresh_service


@pytest.fixture
def cloud(monkeypatch):
    """A backend and the stand-in service behind it, with no waiting between attempts."""
    monkeypatch.setattr(calls, "sleep", lambda _: None)
    return fresh_service()


@pytest.fixture
def several_jobs(monkeypatch):
    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 16_000)
