"""Predictions and their likelihood."""
