"""Sphinx configuration."""

import sklearn_eiv

project = "sklearn-eiv"
copyright = "2026, the sklearn-eiv developers"
release = sklearn_eiv.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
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
# The pages are short, and code needs the width.
html_theme_options = {"secondary_sidebar_items": []}
html_sidebars = {"index": [], "figures": []}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}
