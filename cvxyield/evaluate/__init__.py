"""Evaluation of plans and policies: simulation, fluid limit, dynamic program and bounds."""
