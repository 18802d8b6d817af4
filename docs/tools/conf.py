"""The settings of the site, which `make docs` builds with Sphinx."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[2]))

project = html_title = "ngmm"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "docs.tools.contents",
    "docs.tools.links",
    "docs.tools.mathml",
]
include_patterns = ["*.md", "reference/*.rst"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"

add_module_names = autosummary_generate = toc_object_entries = False
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False  # so that arguments which share a description stay together

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = html_show_sphinx = html_copy_source = False
