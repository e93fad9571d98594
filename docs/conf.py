"""Sphinx configuration. The build needs no network."""

import doctest

import covrobust

project = "covrobust"
copyright = "2026, the covrobust developers"
release = covrobust.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
]
html_theme = "pydata_sphinx_theme"
html_title = "covrobust"
# Elsewhere, code and wide tables need the room.
html_theme_options = {"secondary_sidebar_items": {"api": ["page-toc"], "method": ["page-toc"]}}
html_sidebars = {"getting-started": [], "api": []}
default_role = "literal"
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
# The test suite runs the examples in docstrings; this builder runs those in the pages.
doctest_test_doctest_blocks = ""
# pandas pads its tables with spaces at the ends of lines.
doctest_default_flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
sphinx_gallery_conf = {
    "examples_dirs": "../tutorials",
    "gallery_dirs": "tutorials",
    "ignore_pattern": r"demo\.py",
    "within_subsection_order": "FileNameSortKey",
    "remove_config_comments": True,
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}
