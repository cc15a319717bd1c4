"""Sensitivities, price dynamics, simulation and hedges."""
