"""The ZeroMQ protocol of docs/protocol.md: its schema, the publisher and the subscriber.

A new kind of message starts in `schema`. A new field is sent without any change here; `validation` gives it a type.
"""
