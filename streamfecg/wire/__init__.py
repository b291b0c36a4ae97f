"""The ZeroMQ protocol of docs/protocol.md: its schema, the publisher and the subscriber."""
