"""What earlier releases stored, and how it is recognised. `upgrade.py` is the way in."""
