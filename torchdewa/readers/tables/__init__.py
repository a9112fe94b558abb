"""Users' tables: CSV text or Parquet, long or wide. Only `load_costs` imports this package."""
