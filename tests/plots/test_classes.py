import numpy as np
import pytest
import torch

import gpyx
from gpyx import plots

from ..suite.tools import close, regression


def classifier(classes, d=2):
    x, values = regression(30, d)
    y = np.asarray(classes)[values.argsort().argsort() * len(classes) // 30]
    return gpyx.LeastSquaresClassifier(x, y), y


@pytest.mark.parametrize(("classes", "output"), [((3, 7), None), ((1, 2, 3), 2)])
def test_the_curve_is_the_probability_of_one_class(classes, output):
    model, y = classifier(classes, 1)
    ax = plots.fit(model, output=output, num_points=9)
    at, curve = ax.lines[0].get_data()
    close(model.predict(at).probabilities[:, 1], curve)
    assert ax.get_ylabel() == f"P(y = {classes[1]})"
    assert (ax.collections[-1].get_offsets()[:, 1] == (y == classes[1])).all()
    latent = plots.fit(model, output=output, num_points=9, latent=True).lines[0].get_ydata()
    close(model.predict(at, latent=True).mean.reshape(9, -1)[:, len(classes) - 2], latent)


def test_a_surface_of_many_classes_needs_one_to_be_chosen():
    model, _ = classifier(("ash", "elm", "oak"))
    legend = plots.surface(model, output="oak", num_points=5).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["others", "oak"]
    for output in (None, "yew", 0):
        with pytest.raises(ValueError, match="Choose it, as in output='ash'"):
            plots.surface(model, output=output)


@pytest.mark.parametrize("classes", [(1, 2), (1, 2, 3)])
def test_calibration_counts_the_right_class(classes):
    model, y = classifier(classes)
    left_out = model.loo()
    point = torch.tensor(plots.calibration(model, num_bins=1).lines[0].get_xydata()[0])
    if len(classes) == 2:
        close(point, [left_out.mean.mean().item(), 0.5])
    else:
        close(point, [left_out.probabilities.amax(-1).mean().item(), (left_out.labels == y).mean()])
