"""Named graphs as TOML files, their loader, and Monitor."""
