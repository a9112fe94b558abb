"""Flower, Inspect, Lightning and scikit-learn. Each package names the extra that it needs."""
