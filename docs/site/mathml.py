"""Formulae as MathML, which browsers draw themselves: the site needs no script and no network."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging


def write_formula(translator, node):
    is_block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if is_block else "inline")
    if "\\" in markup:  # the converter passes on what it does not know
        logging.getLogger(__name__).warning("Unknown LaTeX in %s", node.astext(), location=node)
    translator.body.append(markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
