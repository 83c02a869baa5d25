"""python -m tests.benchmarks.client"""

import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from qiskit_ibm_runtime.fake_provider import FakeAachen

from qiskit_stpec import EDPECEstimator, generate_edpec_pass_manager
from qiskit_stpec.library import load_workload
from tests.benchmarks.common import main
from tests.support.common import budget
from tests.support.service import Service, StandInSession, random_bits

PAPERS_QPU_SECONDS = 1806


def elsewhere(work, *args):
    """Run in a fresh process, so that its memory is counted apart."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *args).result()


def client(steps, count):
    workload, backend = load_workload("ising49"), FakeAachen()
    lattice = workload.lattice
    with tempfile.TemporaryDirectory() as folder:
        service = Service(folder, random_bits, instant=False)
        start = time.perf_counter()
        isa = generate_edpec_pass_manager(backend, initial_layout=range(156)).run(
            lattice.circuit(steps)
        )
        observables = lattice.site_observables() + lattice.bond_observables()
        options = {"noise": workload.noise, "order": 2, **budget(count, 160)}
        job = EDPECEstimator(StandInSession(service, backend), options).run([(isa, observables)])
        spent = time.perf_counter() - start
        elsewhere(service.work)
        start = time.perf_counter()
        (result,) = job._collect(partial=False).results()
        spent += time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )
    return result.metadata["shots"], len(job.job_ids), spent, peak


def measure(small):
    """All the client's work for the paper's six-step budget, against a stand-in for the service."""
    for steps, count in [(1, 20)] if small else [(6, 40_000), (6, 400_000)]:
        shots, jobs, spent, peak = (client if small else lambda *a: elsewhere(client, *a))(
            steps, count
        )
        share = 100 * spent / (PAPERS_QPU_SECONDS * shots / 6_400_000)
        yield (
            f"{shots:,} shots in {jobs} jobs",
            f"{spent:.3g} s, {share:.2g}% of the QPU time, {peak:.0f} MB",
        )


if __name__ == "__main__":
    main(measure)
