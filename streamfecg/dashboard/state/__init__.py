"""What the dashboard remembers of the beds."""
