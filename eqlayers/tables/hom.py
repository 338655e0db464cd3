"""The shape of the space of equivariant maps between two spaces, by counting."""

from ..groups import Irrep
from ..spaces import Structure


def weight_shapes(in_space: Structure, out_space: Structure) -> dict[Irrep, tuple[int, int]]:
    """k′×k for each irrep on both sides. An irrep with a second self-map J has k more columns, for J."""
    inputs, group = in_space.counts, in_space.group
    return {
        irrep: (count, inputs[irrep] * group.self_maps(irrep.l))
        for irrep, count in out_space.counts.items()
        if irrep in inputs
    }


def count_weights(shapes: dict[Irrep, tuple[int, int]]) -> int:
    return sum(rows * columns for rows, columns in shapes.values())


def explain_no_map(in_space: Structure, out_space: Structure) -> str:
    """Why two spaces share no irrep, and what might have been meant."""
    held = [", ".join(irrep.name for irrep in space.counts) for space in (in_space, out_space)]
    message = (
        f"no equivariant map from {in_space} to {out_space}: "
        f"{in_space} holds {held[0]}, and {out_space} holds {held[1]}."
    )
    if {irrep.l for irrep in in_space.counts} & {irrep.l for irrep in out_space.counts}:
        return message + (
            "\nThe parities differ. If one side is a pseudotensor, state its parity, as in T1e for a "
            'pseudovector. To ignore reflections, use group="SO3".'
        )
    return message + "\nA linear map cannot change an irrep; a product of features can."
