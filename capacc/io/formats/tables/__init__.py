"""A system as tables: CSV or Parquet files, sheets or data frames, and its system.toml."""
