"""The versions of other packages that were tried, and the one warning about any other."""

import functools
import importlib.metadata
import logging
import re
import sys
from collections.abc import Iterable

TRIED = {
    "e3nn": ("0.4.4", "0.6.0"),
    "mace": ("0.3.13", "0.3.17"),
    "nequip": ("0.18.0", "0.19.1"),
    "allegro": ("0.8.3", "0.8.3"),
    "sevenn": ("0.12.0", "0.13.0"),
    "tace": ("0.2.4", "0.2.4"),
    "matgl": ("4.1.2", "4.1.2"),
}
PACKAGED = re.compile(r"<torch_package_\d+>\.")  # how torch.package names the modules of its own copy of the code


def package_of(cls: type) -> str:
    return PACKAGED.sub("", str(cls.__module__)).partition(".")[0]


def log_level(subjects: Iterable[object]) -> int:
    """For saying what stays slow in these models or calculators. An untried version gets its one warning instead."""
    packages = {package_of(base) for cls in set(map(type, subjects)) for base in cls.__mro__}
    found = [_is_tried(package) for package in TRIED if package in packages and package in sys.modules]
    return logging.WARNING if all(found) else logging.INFO


def is_before(package: str, version: str) -> bool:
    return _numbers(_version(package)) < _numbers(version)


@functools.cache
def _is_tried(package: str) -> bool:
    (oldest, newest), version = TRIED[package], _version(package)
    if _numbers(oldest) <= _numbers(version) <= _numbers(newest):
        return True
    logging.getLogger("eqlayers").warning(
        "this is %s %s, and accelerate knows %s. It compares each part with the original, whose own code runs where "
        "they differ, so it may gain less. The logger 'eqlayers' lists those parts at level INFO",
        package,
        version,
        oldest if oldest == newest else f"{oldest} to {newest}",
    )
    return False


def _version(package: str) -> str:
    try:
        return str(getattr(sys.modules[package], "__version__", None) or importlib.metadata.version(package))
    except importlib.metadata.PackageNotFoundError:
        return "of an unknown version"


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]


def note_exact_path(calculator: object, reason: object) -> None:
    message = "%s keeps the exact path, which is slower: %s"
    logging.getLogger("eqlayers").log(log_level([calculator]), message, type(calculator).__name__, reason)
