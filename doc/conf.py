"""Sphinx configuration."""

import sys
from pathlib import Path

import sklearn_eiv

sys.path.append(str(Path(__file__).parent / "_extensions"))

project = "sklearn-eiv"
copyright = "2026, the sklearn-eiv developers"
release = sklearn_eiv.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "matplotlib.sphinxext.plot_directive",
    "mathml",
    "numpydoc",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "py:obj"

autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "sklearn-eiv"
html_show_sourcelink = False
html_math_renderer = "mathml"
html_static_path = ["_static"]
html_css_files = ["site.css"]
# Most pages are short, and code needs the width.
LONG_PAGES = "tutorial", "questions", "figures", "departures", "api"
html_theme_options = {
    "secondary_sidebar_items": {"**": [], **{page: ["page-toc"] for page in LONG_PAGES}},
    "header_links_before_dropdown": 7,
}
html_sidebars = {page: [] for page in ("index", "tutorial", "questions", "figures")}

copybutton_exclude = ".linenos, .gp, .go"  # prompts and output

plot_include_source = True
plot_html_show_source_link = False
plot_html_show_formats = False
plot_formats = [("png", 100)]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "within_subsection_order": "FileNameSortKey",
    "ignore_pattern": "demo.py",
    "download_all_examples": False,
    "write_computation_times": False,
}
