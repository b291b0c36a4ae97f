"""Abdominal ECG of a simulated labour, with known beats and episodes."""

from streamfecg.sources.simulator.labour import Episode
from streamfecg.sources.simulator.scene import Simulation, Simulator, simulate

__all__ = ["Episode", "Simulation", "Simulator", "simulate"]
