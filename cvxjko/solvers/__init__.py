"""`solve`, its start and its ledger, and the three methods."""
