"""Costs from files: HPO-B, the bundled sample, and the tables and arrays of users.

`user_files.read` takes a table through these steps:

1. `formats/` turns bytes or a folder into a plain table. `tools/` does so for the results of
   evaluation tools, whose meaning is known.
2. `layout/` decides which columns hold the models, the tasks, the steps and the results.
3. `filling.py` turns scores into costs, and fills the missing cells.

`words.py` says what names usually mean. Each step notes what it decided in one `Reading`.
"""
