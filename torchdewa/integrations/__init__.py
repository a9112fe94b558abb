"""Flower and Lightning. Each module needs the extra of its name."""
