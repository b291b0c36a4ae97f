"""The live web page, which knows the engine only through `wire`.

`state` remembers what the engines said, and `store` keeps it on disk. `station` joins the two to the engines.
`server`, `api` and `login` answer browsers, and `static` is the page itself.
"""
