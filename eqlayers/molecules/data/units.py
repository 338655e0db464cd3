"""The units that a potential's labels may have, in eV and Å."""

from ase import units

ENERGY = {
    "eV": 1.0,
    "meV": 1e-3,
    "hartree": units.Hartree,
    "Ry": units.Rydberg,
    "kcal/mol": units.kcal / units.mol,
    "kJ/mol": units.kJ / units.mol,
}
FORCES = {f"{name}/A": size for name, size in ENERGY.items()} | {
    "hartree/bohr": units.Hartree / units.Bohr,
    "Ry/bohr": units.Rydberg / units.Bohr,
    "kJ/mol/nm": ENERGY["kJ/mol"] / 10,
}
STRESS = {"eV/A3": 1.0, "GPa": units.GPa, "kbar": units.GPa / 10, "bar": units.bar}
