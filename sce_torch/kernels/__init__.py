"""Compiled code for the CPU. It knows arrays only."""
