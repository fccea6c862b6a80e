"""Linearized circuits: tree maps, tangents and linear forms."""
