"""Reading back what a plot drew."""

import numpy as np


def drawn(ax, label):
    (artist,) = (child for child in ax.get_children() if child.get_label() == label)
    return artist


def band(ax, label="95% interval"):
    """The lower and the upper edge, from left to right."""
    x, y = drawn(ax, label).get_paths()[0].vertices.T
    return np.array([(y[x == place].min(), y[x == place].max()) for place in np.unique(x)]).T


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
