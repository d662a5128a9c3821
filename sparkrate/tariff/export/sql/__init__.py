"""A tariff as one SELECT, which prices policies in the user's own database."""
