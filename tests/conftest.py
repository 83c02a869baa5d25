import os
import random
import uuid

# Workers share the cores, so nested threads only slow them down.
for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS":
    os.environ.setdefault(name, "1")
os.environ["MPLBACKEND"] = "agg"

import numpy as np  # noqa: E402
import pytest  # noqa: E402
from hypothesis import settings  # noqa: E402

from qiskit_stpec.execution import journal, splitting  # noqa: E402
from qiskit_stpec.execution.runtime import calls  # noqa: E402
from tests.support.hardware import fresh_service  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def fixed_entropy(request, monkeypatch):
    """Seed what a test leaves unseeded, such as the manual's examples. One run in 100 warns."""
    draws = random.Random(request.node.nodeid)
    monkeypatch.setattr(np.random.bit_generator, "randbits", draws.getrandbits)


@pytest.fixture(scope="session", autouse=True)
def data_folder(tmp_path_factory):
    """Keep the journal away from the user's own, also for wider fixtures and child processes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(journal.FOLDER_VARIABLE, str(folder := tmp_path_factory.mktemp("data")))
        yield folder


@pytest.fixture(autouse=True)
def own_journal(data_folder, monkeypatch):
    """Give each test an empty journal, since the stand-ins give every test the same job ids."""
    monkeypatch.setenv(journal.FOLDER_VARIABLE, str(data_folder / uuid.uuid4().hex))


@pytest.fixture(scope="session")
def aachen():
    from qiskit_ibm_runtime.fake_provider import FakeAachen

    return FakeAachen()


@pytest.fixture
def cloud(monkeypatch):
    """A backend and the stand-in service behind it, with no waiting between attempts."""
    monkeypatch.setattr(calls, "sleep", lambda _: None)
    return fresh_service()


@pytest.fixture
def several_jobs(monkeypatch):
    monkeypatch.setattr(splitting, "MAX_EXECUTIONS", 11_800)
