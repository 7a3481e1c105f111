"""Figures, pages and the explorer. Private."""
