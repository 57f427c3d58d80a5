import sys
from pathlib import Path

import phtests

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

project = "phtests"
author = "The phtests developers"
copyright = "2026, the phtests developers"
release = phtests.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml", "sources"]
exclude_patterns = ["_build", "results", "**/.ipynb_checkpoints"]
nb_execution_mode = "off"  # the notebooks are stored with their outputs, and .ci/run executes them
myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = False  # keeps parameters that share a description on one line
html_theme = "furo"
html_title = f"phtests {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
