"""Sphinx's settings for the manual as a static site. See architecture.md for the command."""

project = "cvxyield"
root_doc = "index"
include_patterns = ["README.md", "index.rst", "docs/*.md", "docs/api/*.rst"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_theme = "furo"
html_title = "cvxyield"
html_show_copyright = False
