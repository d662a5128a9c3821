"""Sets later claims against what a stored tariff expects of their policies."""
