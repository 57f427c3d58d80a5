import phtests

project = "phtests"
author = "The phtests developers"
copyright = "2026, the phtests developers"
release = phtests.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "results"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = False  # keeps parameters that share a description on one line
html_theme = "furo"
html_title = f"phtests {release}"
html_static_path = ["tables.css"]
html_css_files = ["tables.css"]
