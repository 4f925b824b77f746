"""Zeros of vector fields: their `problem`, and `newton`'s method."""
