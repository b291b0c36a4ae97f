"""The live web page, which knows the engine only through `wire`, and the printed report."""
