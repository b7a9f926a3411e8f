"""Pricing by backward induction: early exercise and barriers."""
