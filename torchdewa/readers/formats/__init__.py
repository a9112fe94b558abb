"""The first step: from bytes or a folder to one plain table.

No column gets a role here. Names are looked at only to find the header's line, to choose how a
column is parsed, and to tell which files of a folder are alike.
"""
