"""Presents one bed to a central station as a fetal monitor, by the Philips Series 50 serial protocol.

It knows the engine only through `wire`. See docs/central-station.md.
"""
