"""The parser of a space's notation."""

import re
from collections.abc import Callable
from typing import NoReturn

from .._cache import in_new_thread
from ..groups import Group, HighestWeight
from .symmetry import Symmetry, orbits
from .term import Term, is_naturally_odd

MAX_RANK = 100
_NUMBER = r"[0-9]{1,18}(?:/[0-9]{1,18}|\.[0-9]{1,18})?"


def parse(spec: str, group: Group) -> tuple[Term, ...]:
    """The terms of a notation such as ``"64xT0 + 8x[ij=ji] + (1*2)o"``, less those with no channels."""
    terms = tuple(term for term in _Parser(spec, group).terms() if term.channels) if spec.strip() else ()
    if not terms:
        raise ValueError(
            f"the space {spec!r} is empty at position 0: expected a term with at least one channel, such as 8xT0"
        )
    return terms


class _Parser:
    def __init__(self, spec: str, group: Group) -> None:
        self.spec, self.group = spec, group
        self.position = 0  # the first character not yet read
        self.start = 0  # where the last token began, or should have

    def take(self, pattern: str) -> str | None:
        self.start = len(self.spec) - len(self.spec[self.position :].lstrip())
        match = re.compile(pattern).match(self.spec, self.start)
        if match is None:
            return None
        self.position = match.end()
        return match.group()

    def need(self, pattern: str, what: str) -> str:
        token = self.take(pattern)
        if token is None:
            found = repr(self.spec[self.start]) if self.start < len(self.spec) else "the end"
            self.fail(f"expected {what}, found {found}")
        return token

    def fail(self, reason: str) -> NoReturn:
        raise ValueError(
            f"cannot read the space {self.spec!r} at position {self.start}: {reason}\n"
            f"    {self.spec}\n    {' ' * self.start}^"
        ) from None

    def terms(self) -> tuple[Term, ...]:
        terms = [self.term()]
        while self.take("[+⊕]"):
            terms.append(self.term())
        self.need(r"\Z", "+ between terms (channels are written 8xT2)")
        return tuple(terms)

    def term(self) -> Term:
        channels = int((self.take(r"[0-9]{1,18}\s*x") or "1x")[:-1])
        symmetry = None
        if self.take("regular"):
            return Term(self.group, (self.ask(self.group.parse_regular),), False, False, channels)
        if self.take("{"):
            name = self.ask(self.group.parse_irrep, self.need("[^{}+⊕]+", "the name of an irrep, as in {A1g}"))
            self.need("}", "}")
            return Term(self.group, (name,), False, False, channels)
        if letter := self.take("[TS]"):
            factors = self.power(int(self.need("[0-9]{1,18}", f"a rank, as in {letter}2")))
        elif self.take(r"\["):
            symmetry = self.formula()
            factors = self.power(symmetry.rank)
        else:
            factors = self.factors()
            return Term(self.group, factors, self.parity(factors, self.group.ambient.has_parity), False, channels)
        symmetry = symmetry if symmetry and symmetry.generators else None
        return Term(self.group, factors, self.parity(factors, False), True, channels, symmetry, letter == "S")

    def power(self, rank: int) -> tuple[HighestWeight, ...]:
        if rank > MAX_RANK:
            self.fail(f"the highest rank is {MAX_RANK}")
        return (self.group.vector,) * rank

    def formula(self) -> Symmetry:
        text = self.need(r"[^\[\]+⊕]+", "a formula, as in [ij=ji]")
        try:
            symmetry = Symmetry.parse(text)
        except ValueError as error:
            self.fail(str(error))
        if symmetry.generators and not in_new_thread(lambda: orbits(symmetry, self.group.n)[1].any().item()):
            self.fail(f"only the zero tensor satisfies {symmetry.formula} in {self.group.n} dimensions")
        self.need(r"\]", "]")
        return symmetry

    def factors(self) -> tuple[HighestWeight, ...]:
        if not self.take(r"\("):
            named = "{" + self.group.trivial + "} in braces, " if isinstance(self.group.trivial, str) else ""
            return (self.factor(f"a term such as T2, S2, 1o, {named}(1*2)o or [ij=ji]"),)
        factors = [self.factor("a weight")]
        while self.take("[*⊗]"):
            if len(factors) == MAX_RANK:
                self.fail(f"a product has at most {MAX_RANK} factors")
            factors.append(self.factor("a weight"))
        self.need(r"\)", "* or ) (the parity follows the bracket, as in (1*2)o)")
        return tuple(factors)

    def factor(self, what: str) -> HighestWeight:
        return self.ask(self.group.parse_weight, self.need(_NUMBER, what))

    def ask(self, read: Callable[..., HighestWeight], *tokens: str) -> HighestWeight:
        try:
            return read(*tokens)
        except ValueError as error:
            self.fail(str(error))

    def parity(self, factors: tuple[HighestWeight, ...], is_needed: bool) -> bool:
        """The term's ``odd``."""
        suffix = self.need("[eo]", "a parity, e or o (channels are written 8xT2)") if is_needed else self.take("[eo]")
        if suffix and not self.group.accepts_parity:
            self.fail(f"terms of {self.group} take no parity")
        natural = is_naturally_odd(self.group, factors)
        is_odd = suffix == "o" if suffix else natural
        return is_odd if self.group.ambient.has_parity else is_odd != natural and not self.group.is_special
