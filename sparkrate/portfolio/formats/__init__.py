"""Files as people save them: CSV, xlsx, JSON Lines and Parquet."""
