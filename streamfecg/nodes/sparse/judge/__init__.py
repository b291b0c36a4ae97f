"""Tells a heart from what only repeats: the cues that both detectors take from a train, and the fitted models."""
