"""LAMMPS driven by an accelerated calculator, or by one of our own potentials. It needs the ``lammps`` package."""

from .fix import attach

__all__ = ["attach"]
