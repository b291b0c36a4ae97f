"""What the dashboard remembers of the beds, built from wire messages. It serves nothing and draws nothing."""
