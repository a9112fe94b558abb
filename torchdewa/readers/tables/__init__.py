"""Users' tables, long or wide. Only `load_costs` imports this package, which loads pyarrow."""
