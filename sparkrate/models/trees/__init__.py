"""The challenger: boosted trees, which are compared with the tariff and set no prices."""
