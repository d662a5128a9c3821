"""What the actuary reads."""
