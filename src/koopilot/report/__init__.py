"""Figures and the comparison page."""
