from typing import Any

project = "qiskit-stpec"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "alabaster"
html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
exclude_patterns = ["_build"]


def setup(app: Any) -> None:
    """Offer the README as a download, like the notebooks, since it is no page of this manual."""

    def link_readme(_app: Any, _page: str, source: list[str]) -> None:
        source[0] = source[0].replace("](../README.md)", "](path:../README.md)")

    app.connect("source-read", link_readme)
