"""Named graphs as TOML files, their loader, and Monitor, which runs one.

A new pipeline is a TOML file here. A new node, in `nodes` or `clinical`, gets its type's name in `registry`.
"""
