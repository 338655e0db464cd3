"""What would be wrong while the model acts as a fix. Much of LAMMPS asks the pair style alone."""

import itertools
import re
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .exchange import together
from .pair import FIX

_FIXES = r"gcmc|gemc|widom|sgcmc|hmc|charge/regulation|(?:atom|mol|bond|neighbor)/swap|numdiff"
_COMPUTES = r"born/matrix|group/group|[\w/]+/tally|pair|fep|ti\b|stress/(?:mop|cartesian|cylinder|spherical)|centroid/"
_START = r"""(?:^|["'])\s*"""  # of a line, or of a command that `if` or `run every` quotes
_REFUSED = re.compile(
    rf"{_START}(fix\s+\S+\s+\S+\s+(?:{_FIXES})|compute\s+\S+\s+\S+\s+(?:{_COMPUTES})"
    r"|run_style\s+(?:respa|verlet/split)|neigh_modify\s.*exclude\s+(?!none)|pair_modify\s.*compute\s+no)"
)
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
        if not line.lstrip().startswith("#") and (match := _REFUSED.search(line)):
            raise ValueError(f"`{match[1].strip()}` {_ADVICE}")


def refuse_what_is_defined(lmp: Any, world: Any) -> None:
    with tempfile.TemporaryDirectory() as folder:  # only `info` tells a style, and it writes on rank 0
        texts = []
        for kind in ("fixes", "computes"):
            lmp.command(f'info {kind} out overwrite "{Path(folder) / kind}"')
            texts.append((Path(folder) / kind).read_text() if (Path(folder) / kind).exists() else "")
    fixes, computes = (re.findall(r"(\S+),\s+style = (\S+),", text) for text in texts)
    with together(world):
        if lmp.extract_global("respa_levels"):
            raise ValueError(f"`run_style respa` {_ADVICE}")
        for kind, found in (("fix", fixes), ("compute", computes)):
            refuse_commands(f"{kind} {name} all {style}" for name, style in found)
        for name, style in itertools.takewhile(lambda fix: fix[0] != FIX, fixes):
            if not _MAY_COME_FIRST.match(style):
                raise ValueError(f"fix {name} ({style}) may not see the model's forces. Define it after the model")
