"""The manual's examples run, its links resolve, and its table of options is true."""

import inspect
import re
import textwrap
from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_stpec import EDPECOptions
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


GUIDE = [DOCS / target for _, target in re.findall(r"\| " + LINK, section("index", "Guide"))]


@pytest.fixture(autouse=True)
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_readmes_recipe():
    recipe, _ = examples(ROOT / "README.md")
    seeded = '{"seed": 1, "simulator": {"seed_simulator": 1}, "default'
    exec(recipe.replace('{"default', seeded), found := {})
    exact = Statevector(found["circuit"]).expectation_value(found["observable"]).real
    raw = found["job"].reanalyse(order=0, post_select=False)
    assert sigmas(found["result"], exact) < 4 < sigmas(raw, exact)
    stated = re.search(r"exact value is ([\d.]+),.* about ([\d.]+)\.", read(ROOT / "README.md"))
    assert list(map(float, stated.groups())) == pytest.approx(
        [exact, float(raw.data.evs)], abs=0.03
    )


@pytest.mark.parametrize(
    "page", ["budget", "cost", "day-after", "extrapolation", "hamiltonians", "variational"]
)
def test_an_example_prints_what_its_comments_say(page, capsys):
    (code,) = examples(page)
    exec(code, {})
    printed = capsys.readouterr().out.splitlines()
    assert printed and all(f"# {line}\n" in code for line in printed)


def test_the_example_for_a_device_needs_no_more_than_the_open_plan(cloud, monkeypatch):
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


def test_the_architecture_shows_the_real_loop():
    (shown,) = examples("architecture")
    source = textwrap.dedent(inspect.getsource(Run.go_on))
    assert shown == re.sub(r' *""".*?"""\n', "", source, flags=re.DOTALL)


def test_every_file_that_the_contributors_pages_name_exists():
    names = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", read("architecture") + read("contributing"))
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
    assert linked | {"index.md"} == {page.name for page in DOCS.glob("*.md")}


@pytest.mark.parametrize("page", [ROOT / "README.md", *GUIDE], ids=lambda page: page.name)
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


def test_the_guide_and_the_manual_stay_short():
    assert sum(len(read(page).split()) for page in GUIDE) < 5000
    assert sum(len(read(page).split()) for page in DOCS.glob("*.md")) <= 22_500
