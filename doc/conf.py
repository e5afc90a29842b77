"""Sphinx settings. The build needs no network."""

from quantile_ensemble import __version__

project = "quantile-ensemble"
copyright = "2026, the quantile-ensemble developers"
release = __version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates", "examples"]
templates_path = ["_templates"]
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme = "pydata_sphinx_theme"
html_title = project
html_show_sourcelink = False
# No sidebar that a page can spare, so that wide tables and long names fit.
html_theme_options = {"secondary_sidebar_items": []}
html_sidebars = {"benchmarks": []}
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "auto_examples",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
}
