"""The first step: from bytes or a folder to one plain table.

No column gets a role here. Which line is the header, and which files are alike, is for `guess/`.
"""
