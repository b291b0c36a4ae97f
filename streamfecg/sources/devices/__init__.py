"""Real hardware: sound cards, serial boards, BrainFlow's boards and Lab Streaming Layer streams.

A new device is a module here, built on `device`, and a prefix in `sources.spec`.
"""
