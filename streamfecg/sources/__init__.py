"""Where live samples come from: `devices`, the `simulator`, or the `replay` of a file.

Each is a `base.Source`. `spec` makes one from the text that the user gives, such as "sim".
`identity` keeps a bed to the device that it began with.
"""
