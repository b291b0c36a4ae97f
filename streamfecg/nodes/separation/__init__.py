"""Blind source separation: NGA, KF-NGA, JADE, Infomax, FastICA and dAMUSE."""
