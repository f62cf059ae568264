"""Lazy scenes: reading, despeckling tile by tile, and writing."""
