"""Despeckling methods: a NumPy array in, a NumPy array out."""
