"""What would be wrong while the model acts as a fix. Much of LAMMPS asks the pair style alone."""

import itertools
import re
from collections.abc import Iterable
from typing import Any

from .exchange import written_by
from .pair import FIX, NO_HEAT_FLUX

_FIXES = r"gcmc|gemc|widom|sgcmc|hmc|charge/regulation|(?:atom|mol|bond|neighbor)/swap|numdiff"
_COMPUTES = r"born/matrix|group/group|[\w/]+/tally|pair|fep|ti\b|stress/(?:mop|cartesian|cylinder|spherical)|centroid/"
_START = r"""(?:^|["'])\s*"""  # of a line, or of a command that `if` or `run every` quotes
_REFUSED = re.compile(
    rf"{_START}(fix\s+\S+\s+\S+\s+(?:{_FIXES})|compute\s+\S+\s+\S+\s+(?:{_COMPUTES})"
    r"|run_style\s+(?:respa|verlet/split)|neigh_modify\s.*exclude\s+(?!none)|pair_modify\s.*compute\s+no)"
)
_HEAT_FLUX = re.compile(rf"{_START}compute\s+\S+\s+\S+\s+heat/flux")
_PAIR_STYLE = re.compile(rf"{_START}pair_style\s")
# Fixes run in the order of their definition. These neither read the forces nor scale them before the model's act.
_MAY_COME_FIRST = re.compile(
    r"nv[etk]|np[th]|langevin$|temp/|press/|ave/|print|momentum|recenter|addforce|spring|wall/|viscous|efield|gravity"
    r"|indent|deform|box/relax|balance|property/|store/state|vector|halt|move$|heat|deposit|evaporate|restrain"
    r"|external|dt/reset|oneway|ehex|thermal/conductivity|viscosity|[A-Z]"  # the last are LAMMPS's own helpers
)
_ADVICE = "would not see the model while that acts as a fix"


def sets_pair_style(line: str) -> bool:
    return bool(_PAIR_STYLE.search(line))


def refuse_commands(lines: Iterable[str]) -> None:
    for line in lines:
        if line.lstrip().startswith("#"):
            continue
        if match := _REFUSED.search(line):
            raise ValueError(f"`{match[1].strip()}` {_ADVICE}")
        if _HEAT_FLUX.search(line):
            raise ValueError(NO_HEAT_FLUX)


def pair_style_of(lmp: Any) -> str:
    """An older LAMMPS tells it through ``info`` alone."""
    if (style := lmp.extract_global("pair_style")) is None:
        (style,) = re.findall(r"^Atoms .* style = (\S+)", written_by(lmp, "info system out overwrite"), re.M)
    return style


def refuse_what_is_defined(lmp: Any) -> None:
    texts = [written_by(lmp, f"info {kind} out overwrite") for kind in ("fixes", "computes")]  # no other tells a style
    fixes, computes = (re.findall(r"(\S+),\s+style = (\S+),", text) for text in texts)
    if lmp.extract_global("respa_levels"):
        raise ValueError(f"`run_style respa` {_ADVICE}")
    for kind, found in (("fix", fixes), ("compute", computes)):
        refuse_commands(f"{kind} {name} all {style}" for name, style in found)
    for name, style in itertools.takewhile(lambda fix: fix[0] != FIX, fixes):
        if not _MAY_COME_FIRST.match(style):
            raise ValueError(f"fix {name} ({style}) may not see the model's forces. Define it after the model")
