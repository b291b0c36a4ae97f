"""The live loop: a source, a Monitor, a recorder and a publisher, joined for one bed. See docs/live.md.

`ward` runs many beds. What is done to the signal is a node, not part of this loop.
"""
