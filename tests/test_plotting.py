"""What a plot says of the user's own columns."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fields import survey
from matplotlib.text import Text

from sklearn_typeg import MaternSPDERegressor, plotting

SITES, FIELD, _, _ = survey(n=60)
X = pd.DataFrame(SITES, columns=["$x^$", "$y_$"])
X["$band_$"], X["height"] = np.resize(["$", "$$", "$$$"], 60), np.linspace(1.5, 9, 60)
Y = pd.DataFrame({"$cost_$": FIELD + X.height})


@pytest.fixture(scope="module")
def model():
    return MaternSPDERegressor(mesh=150, nu=1, long_range=False).fit(X, Y)


def texts_of(axes):
    figure = np.ravel(axes)[0].figure
    figure.savefig(io.BytesIO(), dpi=20)
    plt.close(figure)
    return " | ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize("name", ["effects", "covariance", "variogram", "pit", "qq"])
def test_dollar_signs_are_drawn_as_they_are_written(model, name):
    assert "$cost_$" in texts_of(getattr(plotting, f"plot_{name}")(model))


@pytest.mark.parametrize("plot", [plotting.plot_mean, plotting.plot_std])
def test_a_map_says_at_what_values_it_holds_the_other_columns(model, plot):
    assert "at $band_$ = $$, height = 1.6271" in texts_of(plot(model, X[1:], resolution=5))
