"""Selling a contract at its model price, and trading against it."""
