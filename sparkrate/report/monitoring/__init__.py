"""What is shown of a monitoring run: its tables, its charts and its report."""
