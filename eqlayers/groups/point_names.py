"""The names of the point groups, and the orientation in which each stands."""

import difflib
import math
import re
from typing import NamedTuple

MAX_ORDER = 24  # of a rotation axis
AXIAL_FAMILIES = "C", "Cv", "Ch", "S", "D", "Dh", "Dd"
POLYHEDRAL_FAMILIES = "T", "Th", "Td", "O", "Oh", "I", "Ih"
_PLANE = "_2d"


class PointType(NamedTuple):
    """A point group in its standard orientation, by the parts of its Schoenflies symbol."""

    family: str  # "Dh" for D4h
    order: int  # 4 for D4h. It is 0 for all rotations about the axis, and 1 for a polyhedral group
    n: int = 3  # the dimension

    @property
    def is_finite(self) -> bool:
        return self.order > 0

    @property
    def is_proper(self) -> bool:
        """Whether it holds rotations alone."""
        return self.family in ("C", "T", "O", "I") or self.family == "D" and self.n == 3

    @property
    def has_inversion(self) -> bool:
        is_even = self.order % 2 == 0
        cases = {"Ch": is_even, "Dh": is_even, "Dd": not is_even, "S": self.order % 4 == 2}
        return cases.get(self.family, self.family in ("Th", "Oh", "Ih"))

    @property
    def size(self) -> int:
        """The number of elements of a finite group."""
        rotations = {"T": 12, "O": 24, "I": 60, "D": 2 * self.order}.get(self.family[0], self.order)
        return rotations * len(self.family)

    @property
    def symbol(self) -> str:
        order = "" if self.family in POLYHEDRAL_FAMILIES else self.order or "inf"
        return f"{self.family[0]}{order}{self.family[1:]}"


class Oriented(NamedTuple):
    """A group whose standard axes have been turned by a rotation vector in degrees, or in the plane by one angle."""

    type: PointType
    angles: tuple[float, ...] = ()

    @property
    def name(self) -> str:
        """The one spelling that ``space.group`` has."""
        symbol = self.type.symbol
        name = symbol + _PLANE if self.type.n == 2 else _CRYSTAL_CLASSES.get(symbol, symbol)
        if any(self.angles):
            name += "@(" + ",".join(f"{angle + 0.0:.15g}" for angle in self.angles) + ")"
        return next((setting for setting, turned in _SETTINGS.items() if turned == name), name)


def _table(text: str) -> dict[str, str]:
    return dict(entry.split("=") for entry in text.split())


_CRYSTAL_CLASSES = _table(
    "C1=1 S2=-1 C2=2 C1h=m C2h=2/m D2=222 C2v=mm2 D2h=mmm C4=4 S4=-4 C4h=4/m D4=422 C4v=4mm D2d=-42m D4h=4/mmm C3=3 "
    "S6=-3 D3=32 C3v=3m D3d=-3m C6=6 C3h=-6 C6h=6/m D6=622 C6v=6mm D3h=-6m2 D6h=6/mmm T=23 Th=m-3 O=432 Td=-43m Oh=m-3m"
)
# Hermann-Mauguin symbols that state another orientation than the standard one.
_SETTINGS = _table(
    "121=2@(90,0,0) 1m1=m@(90,0,0) 12/m1=2/m@(90,0,0) m2m=mm2@(90,0,0) 211=2@(0,90,0) m11=m@(0,90,0) "
    "2/m11=2/m@(0,90,0) 2mm=mm2@(0,90,0) -4m2=-42m@(0,0,45) 312=32@(0,0,30) 31m=3m@(0,0,30) -31m=-3m@(0,0,30) "
    "-62m=-6m2@(0,0,30)"
)
_SYNONYMS = {symbol: schoenflies for schoenflies, symbol in _CRYSTAL_CLASSES.items()} | _table(
    "Ci=S2 Cs=C1h C3i=S6 112=C2 11m=C1h 112/m=C2h 321=D3 3m1=C3v -3m1=D3d m3=Th m3m=Oh 235=I 532=I m-3-5=Ih -5-3m=Ih "
    "inf=Cinf inf/m=Cinfh infm=Cinfv infmm=Cinfv inf2=Dinf inf22=Dinf inf/mm=Dinfh inf/mmm=Dinfh"
)
_PLANE_SYNONYMS = _table("1=C1 2=C2 3=C3 4=C4 6=C6 m=D1 2mm=D2 3m=D3 4mm=D4 6mm=D6")


def finite_types(n: int) -> list[PointType]:
    """Each finite point group of n dimensions, once."""
    orders = range(1, MAX_ORDER + 1)
    if n == 2:
        return [PointType(family, order, 2) for family in "CD" for order in orders]
    axial = [PointType(f, 2 * k if f == "S" else k) for f in AXIAL_FAMILIES for k in orders]
    distinct = [each for each in axial if each.order > 1 or each.family in ("C", "Ch")]
    return distinct + [PointType(family, 1) for family in POLYHEDRAL_FAMILIES]


_TYPES = {each.symbol: each for each in finite_types(3)}
_TYPES |= {each.symbol: each for each in (PointType(family, 0) for family in ("C", "Cv", "Ch", "D", "Dh"))}
_TYPES |= {f"S{order}": PointType("Ch", order) for order in range(1, MAX_ORDER, 2)}
_TYPES |= {synonym: _TYPES[symbol] for synonym, symbol in _SYNONYMS.items()}
_PLANE_TYPES = {each.symbol: each for each in finite_types(2)}
_PLANE_TYPES |= {f"C{order}v": PointType("D", order, 2) for order in range(1, MAX_ORDER + 1)}
_PLANE_TYPES |= {synonym: _PLANE_TYPES[symbol] for synonym, symbol in _PLANE_SYNONYMS.items()}
_TYPES |= {symbol + _PLANE: each for symbol, each in _PLANE_TYPES.items()}


def in_the_plane(name: str) -> str:
    """The name that ``group=`` takes for the group of the plane that has this symbol."""
    symbol, at, angle = _plain(name).partition("@")
    whole = {"O2": "O2", "Dinf": "O2", "Cinfv": "O2", "SO2": "SO2", "Cinf": "SO2"}
    return whole.get(symbol, symbol.removesuffix(_PLANE) + _PLANE) + at + angle


def read_name(name: str) -> Oriented:
    text = _plain(name)
    symbol, at, turn = _SETTINGS.get(text, text).partition("@")
    if symbol in _SETTINGS:
        raise ValueError(f"the group {name!r} states two orientations: {symbol} is {_SETTINGS[symbol]} already")
    if symbol not in _TYPES:
        raise ValueError(_explain_unknown(name, symbol))
    if not at:
        return Oriented(_TYPES[symbol])
    number = r"[-+]?[0-9]+\.?[0-9]*(?:e[-+]?[0-9]+)?"
    count = 3 if _TYPES[symbol].n == 3 else 1
    if re.fullmatch(rf"\({','.join([number] * count)}\)", turn):
        angles = tuple(map(float, turn[1:-1].split(",")))
        if math.hypot(*angles) <= 360:
            return Oriented(_TYPES[symbol], angles)
    what = "a rotation vector, as in 4mm@(90,0,0)" if count == 3 else "an angle, as in D4_2d@(45)"
    raise ValueError(f"cannot read the orientation of the group {name!r}: write {what}, of at most 360 degrees")


def _plain(name: str) -> str:
    """Without spaces, and with a bar over a digit as a minus before it."""
    text = re.sub("([0-9])[\u0304\u0305]", r"-\1", "".join(name.split()))
    return text.replace("∞", "inf").replace("*", "inf").replace("\u2212", "-")


def _explain_unknown(name: str, symbol: str) -> str:
    is_plane = symbol.endswith(_PLANE)
    known = [*_PLANE_TYPES] if is_plane else [*(s for s in _TYPES if not s.endswith(_PLANE)), *_SETTINGS, "O3", "SO3"]
    folded = {each.lower(): each for each in known}
    nearest = [folded[each] for each in difflib.get_close_matches(symbol.removesuffix(_PLANE).lower(), folded, 3, 0.5)]
    start = f"unknown group {name.replace(_PLANE, '')!r}{' of the plane' * is_plane}"
    hint = f"; the nearest names are {', '.join(nearest)}" if nearest else ""
    if is_plane:
        return f"{start}{hint}. Write Cn or Dn with n up to {MAX_ORDER}, or O2 or SO2."
    return (
        f"{start}{hint}. Write a crystal class such as m-3m or Oh, another Schoenflies symbol with an axis of order up "
        f"to {MAX_ORDER} or inf, as in C7v or Dinfh, or O, SO, U or SU and then n from 2 to 16, as in O3 or SU2."
    )
