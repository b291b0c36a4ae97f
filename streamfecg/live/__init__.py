"""The live loop: a source, a Monitor and a publisher, for one bed or a ward. See docs/live.md."""
