"""The manual as a site:  sphinx-build -W docs build/site"""

from docutils import nodes
from latex2mathml.converter import convert

import gpufields

project = "gpufields"
version = release = gpufields.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
html_math_renderer = "mathml"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"  # docstrings put code in single backticks
autodoc_typehints = "none"  # they also give the types, in words
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = napoleon_use_rtype = False  # types are prose, whose words must not become links


def _write_mathml(translator, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    translator.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app):
    # Browsers draw MathML themselves, so the site needs no script from elsewhere.
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
