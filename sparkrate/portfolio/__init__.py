"""From files and tables to checked, encoded and compressed blocks."""
