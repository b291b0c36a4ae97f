"""Adaptive filters that cancel one signal against another: the ANC bank and the Volterra nodes."""
