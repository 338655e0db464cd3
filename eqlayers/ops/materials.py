"""A space's operations on the tensors of a material: the mean over its group, and Voigt's notation."""

from typing import Any

import torch
from torch import Tensor

from .._cache import constant, in_new_thread
from .._torch import constant_under_compile
from ..backends.constants import Constant
from ..backends.pytorch.basis import ChangeOfBasis
from ..backends.tensors import is_readable
from ..groups import get_group
from ..spaces import Structure, Term
from ..spaces.notation import parse
from ..spaces.voigt import VoigtForm, voigt_form
from ..tables.basis import invariant_basis

_MOST_COMPONENTS = 729  # of a term whose invariants are one dense matrix
_ASYMMETRY = 0.02  # of a tensor's largest component. Measured and rounded tensors stay well under it


def symmetrize(space: Structure, x: Tensor) -> Tensor:
    parts = [_invariant_part(term, part.mT).mT for term, part in zip(space.terms, space.matrices(x), strict=True)]
    return space.merge(parts).contiguous()


def _invariant_part(term: Term, x: Tensor) -> Tensor:
    """``(..., term.size)``"""
    if term.size > _MOST_COMPONENTS and (transform := _staged(term.single)) is not None:
        return transform.synthesize(transform.analyze(x.reshape(-1, term.size))).view(x.shape)
    if torch.compiler.is_compiling():
        basis = x.new_tensor(_invariant_rows(str(term), term.group.name)).view(-1, term.size)
    else:
        basis = _dense(term.single).like(x)
    # One matrix product for all leading axes, whatever their strides.
    return (x.reshape(-1, term.size) @ basis.T @ basis).view(x.shape)


@constant
def _dense(term: Term) -> Constant:
    return Constant(invariant_basis(term))


@constant
def _staged(term: Term) -> ChangeOfBasis | None:
    trivial = term.group.irrep(term.group.trivial)
    return ChangeOfBasis(Structure((term,), False), [trivial], "cpu", torch.float64) if trivial in term.irreps else None


@constant_under_compile
def _invariant_rows(spec: str, group: str) -> list[list[float]]:
    return in_new_thread(lambda: invariant_basis(parse(spec, get_group(group))[0].single).tolist())


def to_voigt(space: Structure, x: Tensor, convention: str, order: str) -> Tensor:
    term, form = _form_of(space, convention, order)
    tensors = space.matrices(x)[0].mT
    versions = tensors.index_select(-1, torch.tensor(form.components, device=x.device).flatten())
    versions = versions.unflatten(-1, (len(form.components), -1))
    mean = versions.mean(-2)
    if not form.is_guaranteed:
        _check_symmetric(term, versions, mean)
    entries = (mean * mean.new_tensor(form.factors)).unflatten(-1, form.shape)
    return entries if term.channels > 1 else entries.squeeze(x.ndim - 1)


def from_voigt(space: Structure, v: Tensor, convention: str, order: str) -> Tensor:
    term, form = _form_of(space, convention, order)
    shape = (term.channels, *form.shape) if term.channels > 1 else tuple(form.shape)
    if v.shape[-len(shape) :] != shape:
        raise ValueError(f"the Voigt form of {term} has a shape that ends in {shape}, got {tuple(v.shape)}")
    entries = v.reshape(*v.shape[: -len(shape)], term.channels, len(form.factors)) / v.new_tensor(form.factors)
    return space.merge([entries.index_select(-1, torch.tensor(form.entries, device=v.device)).mT]).contiguous()


def _form_of(space: Structure, convention: str, order: str) -> tuple[Term, VoigtForm]:
    if len(space.terms) > 1:
        raise ValueError(f"a Voigt form is that of one term, and {space} has several. Use those of space.terms.")
    (term,) = space.terms
    if torch.compiler.is_compiling():
        return term, VoigtForm(*_form_fields(str(term), term.group.name, convention, order))
    return term, voigt_form(term, convention, order)


@constant_under_compile
def _form_fields(spec: str, group: str, convention: str, order: str) -> list[Any]:
    return list(voigt_form(parse(spec, get_group(group))[0], convention, order))


def _check_symmetric(term: Term, versions: Tensor, mean: Tensor) -> None:
    """Where the values can be read. A sample far smaller than the largest may be rounding noise."""
    if not is_readable(versions) or versions.is_meta or not versions.numel():
        return
    sizes = versions.detach().abs().nan_to_num().amax((-2, -1))
    gaps = (versions - mean.unsqueeze(-2)).detach().abs().amax((-2, -1))
    if (gaps > _ASYMMETRY * sizes.clamp_min(1e-3 * sizes.max())).any():
        raise ValueError(
            f"a Voigt form holds only what is symmetric in each pair of indices, and these tensors of {term} are not. "
            "To drop the rest, use a space with that symmetry, such as [ij=ji]."
        )
