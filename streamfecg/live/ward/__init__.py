"""Many beds, shared between worker processes, on one endpoint."""
