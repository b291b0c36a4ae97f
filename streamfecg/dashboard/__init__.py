"""The live web page, which knows the engine only through `wire`.

`state` remembers what the engines said, and `store` keeps it on disk. `station` joins the two to the engines.
`review` stands in for the station to show a recording. `server`, `gate`, `api` and `actions` answer browsers, and
`static` is the page itself.
"""
