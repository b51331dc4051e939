"""Plots, by matplotlib, and path diagrams, by Graphviz.

Each plot returns its axes, as a flat array with one for each panel. Pass `ax` to draw into as many of your own.
"""

from pysem.plot._classes import class_profiles, regimes, trajectories
from pysem.plot._diagram import Diagram, diagram
from pysem.plot._network import network
from pysem.plot._parameters import estimates, prior_posterior, profile, subjects, traces
from pysem.plot._series import field, forecast, impulse_response, lagged_effects, residuals, states

__all__ = [
    "Diagram", "class_profiles", "diagram", "estimates", "field", "forecast", "impulse_response", "lagged_effects",
    "network", "prior_posterior", "profile", "regimes", "residuals", "states", "subjects", "traces", "trajectories",
]  # fmt: skip
