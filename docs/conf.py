project = "qiskit-stpec"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme = "alabaster"
html_theme_options = {"page_width": "1200px", "body_max_width": "none"}
exclude_patterns = ["_build", "jupyter_execute", "**/.ipynb_checkpoints"]

# `notebooks` is a link to the tutorials, which are stored without outputs and run here for their
# plots. `-D nb_execution_mode=off` skips that.
nb_execution_mode = "auto"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_merge_streams = True
