"""Predictions on demand: parties that keep running, and the label holder's scorer."""
