"""Checking what agreement between grids cannot show."""
