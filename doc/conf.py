"""The manual's configuration. Building and reading it need no network, so it has no MathJax."""

import sk_stibpalm

project = "sk_stibpalm"
author = "The sk_stibpalm developers"
copyright = author
release = sk_stibpalm.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
default_role = "code"
highlight_language = "text"
smartquotes = False  # Docstrings quote parameter values.

html_theme = "furo"
html_title = project

autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "ignore_pattern": r"(^|[/\\])(?!plot_)[^/\\]*$",
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "remove_config_comments": True,
}
