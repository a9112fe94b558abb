"""The passes over the cells: the servers' part of a day, and their protocol's small replies.

A program takes one *tile* of one day, run and lane: `F.rows` slots by `F.chunks * F.columns`
servers. It adds what the servers report to `F.sums`, and their messages to `F.sent`.

A thread keeps a running sum over the narrow chunks, so the threads of a row have to meet only once.
"""
