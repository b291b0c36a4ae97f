"""Many beds on one endpoint: the ward file, the supervisor, and the worker processes that share the beds."""
