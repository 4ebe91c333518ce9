"""Proofs in exact arithmetic: writing one, and the checker, which imports nothing from here."""
