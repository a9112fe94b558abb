"""Costs from files: HPO-B, the bundled sample, and the tables and arrays of users.

`user_files.read` takes a table through these steps:

1. `formats/` turns bytes or a folder into a `Table`: a header and its cells. `tools/` does so for
   the results of tools, whose meaning is known. A new format or tool needs to give no more.
2. `guess/` decides what the columns mean, and gives a `LongTable`: each number with its repeat,
   day, expert and server.
3. `grid.py` lays that out, `curves.py` completes each run from its own numbers, and `filling.py`
   turns scores into costs and fills what is still missing.

Each step notes what it decided in one `Reading`.
"""
