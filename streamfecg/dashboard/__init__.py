"""The live web page, which knows the engine only through `wire`.

`server` answers browsers, `state` remembers what the engines said, and `static` is the page itself.
"""
