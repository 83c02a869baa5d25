"""The manual's examples run, its links resolve, and its table of options is true."""

import inspect
import re
import textwrap
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_stpec
from qiskit_stpec import (
    EDPECEstimator,
    EDPECJob,
    EDPECOptions,
    EDPECWarning,
    generate_edpec_pass_manager,
)
from qiskit_stpec.library import synthetic_noise
from qiskit_stpec.run.run import Run
from tests.support.common import gadget, sigmas, simulated

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
LINK = r"\[([^\]]*)\]\(([^)]+)\)"


def read(page):
    return (page if isinstance(page, Path) else DOCS / f"{page}.md").read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"```python\n(.*?)```", read(page), re.DOTALL)


def prose(text):
    return re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.DOTALL)


def section(page, heading):
    return read(page).partition(f"\n## {heading}\n")[2].partition("\n## ")[0]


def anchor(heading):
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


FOR_USERS = {DOCS / target for _, target in re.findall(LINK, section("index", "For users"))}
# These define their own words, or are read beside the code.
PLAIN = sorted(FOR_USERS - {DOCS / f"{page}.md" for page in ("glossary", "api", "extrapolation")})
MEASURED = r"(-?\d+\.\d+) ± (\d+\.\d+)"


def run_example(page, capsys):
    """Run a page's first example, hold it to its comments, and return its variables.

    A reader's own run is not seeded, so a value with an error bar only has to be near its comment.
    """
    code = examples(page)[0]
    exec(code, found := {})
    printed = capsys.readouterr().out.splitlines()
    stated = re.findall(r"(?:^|print\(.*  )# (.*)", code, re.M)
    assert printed and len(printed) == len(stated)
    for line, comment in zip(printed, stated, strict=True):
        assert re.sub(MEASURED, "±", line) == re.sub(MEASURED, "±", comment)
        pairs = (np.array(re.findall(MEASURED, text), float) for text in (line, comment))
        for (value, std), (said, said_std) in zip(*pairs, strict=True):
            assert abs(value - said) < 4 * np.hypot(std, said_std) and std < 2 * said_std
    return found


def ideal(circuit, observable):
    return Statevector(circuit).expectation_value(SparsePauliOp(observable)).real


@pytest.fixture
def seeded(monkeypatch):
    """Give each Estimator that an example makes a fixed seed, and its fake backend too."""

    def make(mode, options=None):
        seeds = {"seed": 1, "simulator": {"seed_simulator": 1}}
        return EDPECEstimator(mode, seeds | (options or {}))

    monkeypatch.setattr("qiskit_stpec.EDPECEstimator", make)


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readmes_recipe(seeded):
    (recipe,) = examples(ROOT / "README.md")
    exec(recipe, found := {})
    exact = ideal(found["circuit"], found["observable"])
    raw = found["job"].reanalyse(order=0, post_select=False)
    assert sigmas(found["result"], exact) < 4 < sigmas(raw, exact)
    stated = re.search(r"exact value is ([\d.]+),.* about ([\d.]+)\.", read(ROOT / "README.md"))
    assert list(map(float, stated.groups())) == pytest.approx(
        [exact, float(raw.data.evs)], abs=0.03
    )


@pytest.mark.parametrize("page", ["cost", "extrapolation"])
def test_an_example_prints_what_its_comments_say(page, capsys):
    run_example(page, capsys)


def test_a_curve_on_a_budget(seeded, capsys):
    found = run_example("budget", capsys)
    results = found["job"].result()
    for circuit, result in zip(found["circuits"], results, strict=True):
        assert sigmas(result, ideal(circuit, found["spin"])) < 4
    spent = sum(result.metadata["qpu_seconds"] for result in results)
    assert spent <= found["options"]["budget_qpu_seconds"] and Path("curve.pdf").exists()


def test_an_energy(seeded, capsys):
    found = run_example("energy", capsys)
    state = found["ansatz"].assign_parameters(found["angles"])
    assert sigmas(found["result"], ideal(state, found["hamiltonian"])) < 4


def test_a_variational_loop(seeded, capsys):
    found = run_example("variational", capsys)
    reached = ideal(found["ansatz"].assign_parameters(found["angles"]), ["ZI", "IZ"])
    assert reached < -1.8 and sigmas(found["result"], reached) < 4


def test_your_own_checks(seeded, capsys):
    found = run_example("checks", capsys)
    assert sigmas(found["result"], ideal(found["circuit"], found["spin"])) < 4
    assert found["result"].metadata["acceptance"] < 1


def test_the_day_after(seeded, capsys):
    with pytest.warns(EDPECWarning, match="budget_qpu_seconds"):
        found = run_example("day-after", capsys)
    first, better = found["first"], found["better"]
    assert better.data.stds < 0.7 * first.data.stds
    assert sigmas(better, ideal(found["circuit"], "ZI")) < 4
    assert EDPECJob.load("run.stpec").result()[0].data.evs == better.data.evs


def test_the_example_for_a_device_needs_only_the_open_plan_and_can_be_recovered(cloud, monkeypatch):
    backend, api = cloud
    api.allowance = {"usage_limit_seconds": 600, "usage_remaining_seconds": 600}
    backend.service.least_busy = lambda: backend
    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", lambda: backend.service)
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    (code,) = examples("hardware")
    exec(code, found := {"circuit": circuit, "observable": SparsePauliOp("XX")})
    assert sigmas(found["result"], 1) < 4 and Path("run.stpec").exists()
    assert not api.sessions and {job["backend"] for job in api.jobs.values()} == {backend.name}

    _, recovery = examples("day-after")
    later = {"EDPECJob": EDPECJob, "job_id": found["job"].job_ids[0], "service": backend.service}
    submitted = len(api.jobs)
    exec(recovery, later)
    assert later["result"].data.evs == pytest.approx(found["result"].data.evs)
    assert len(api.jobs) == submitted


def test_a_stored_model_is_used_again_without_learning(cloud):
    backend, _ = cloud
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    isa = generate_edpec_pass_manager(backend).run(circuit)
    found = vars(qiskit_stpec) | {"backend": backend, "circuit": circuit, "isa": isa}
    (code,) = examples("noise")
    exec(code, found)
    pub = found["isa"], SparsePauliOp("XX").apply_layout(found["isa"].layout)
    assert found["estimator"].plan([pub])[0].learning_shots == 0


def test_the_architecture_shows_the_real_loop():
    (shown,) = examples("architecture")
    source = textwrap.dedent(inspect.getsource(Run.go_on))
    assert shown == re.sub(r' *""".*?"""\n', "", source, flags=re.DOTALL)


def test_every_file_that_the_contributors_pages_name_exists():
    pages = "architecture", "contributing", "formats", "method", "weights"
    names = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", " ".join(map(read, pages)))
    places = ROOT, ROOT / "qiskit_stpec", ROOT / "qiskit_stpec" / "execution"
    assert names and not [n for n in names if not any((place / n).exists() for place in places)]


def test_the_table_has_every_option_with_its_default():
    stated = dict(re.findall(r"^\| `(\w+)` \| `(.+?)` \|", section("options", "Options"), re.M))
    defaults = {
        name: "{}" if field.default_factory else repr(field.default)
        for name, field in EDPECOptions.model_fields.items()
    }
    assert stated == defaults


def test_the_table_has_every_key_of_a_result():
    cells = re.findall(r"^\| (`.*?) \|", section("options", "Results"), re.M)
    (result,) = simulated(synthetic_noise(gadget())).run([(gadget(), "IIX")]).result()
    assert set(re.findall(r"`(\w+)`", " ".join(cells))) == set(result.metadata)


@pytest.mark.parametrize(
    "page", PAGES + sorted(ROOT.glob("tutorials/*.ipynb")), ids=lambda p: p.name
)
def test_every_link_resolves_in_a_clone(page):
    text = prose(read(page)) if page.suffix == ".md" else read(page)
    for _, target in re.findall(LINK, text):
        if not target.startswith("https://"):
            name, _, place = target.partition("#")
            path = page.parent / name if name else page
            assert path.exists() and not path.is_symlink(), target
            assert not place or place in map(anchor, re.findall(r"^#+ (.*)", read(path), re.M)), (
                target
            )


def test_every_page_is_in_the_index():
    linked = {target for _, target in re.findall(LINK, read("index"))}
    assert linked | {"index.md"} >= {page.name for page in DOCS.glob("*.md")}


@pytest.mark.parametrize("page", [ROOT / "README.md", *PLAIN], ids=lambda page: page.name)
def test_a_word_of_the_glossary_is_explained_or_linked_where_it_is_first_used(page):
    text = re.sub(r"^#.*", "", prose(read(page)), flags=re.M)
    # A word in italics is explained in place.
    marked = re.sub(r"\[([^\]]*)\]\(glossary\.md[^)]*\)|(?<!\*)\*([^*]+)\*(?!\*)", r"§\1\2", text)
    marked = re.sub(LINK, r"\1", marked)
    for word in re.findall(r"^## (.*)", read("glossary"), re.M):
        pattern = rf"(§?)\b{word.removesuffix('y')}(s|y|ies)?\b"
        first = re.search(pattern, marked, 0 if word.isupper() else re.IGNORECASE)
        assert not first or first[1], word


def test_only_the_upgrading_page_names_an_earlier_release():
    # Other packages' versions follow their names.
    ours = r"(?<!slc )(?<!slc==)\b0\.[123]\.0\b|\b(?=\d*[a-f])(?=[a-f]*\d)[0-9a-f]{7}\b"
    assert [page.name for page in PAGES if re.search(ours, read(page))] == ["upgrading.md"]


def test_no_page_holds_a_placeholder():
    capitals = r"\b[A-Z]+_[A-Z_]+\b|\b[A-Z]{7,}\b|\b(?:TODO|DRIFT)\b"
    pages = [re.sub(LINK, r"\1", prose(read(page))) for page in PAGES]
    assert not re.findall(capitals, "\n".join(pages))


def test_the_manual_stays_short():
    assert sum(len(read(page).split()) for page in DOCS.glob("*.md")) <= 19_000
