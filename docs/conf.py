"""Sphinx's settings for the site. From the repository:  sphinx-build -W docs build/site"""

import pyfracvar

project, version = "pyfracvar", pyfracvar.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]

myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

html_theme = "furo"
html_title = project
html_show_copyright = False
html_copy_source = False
