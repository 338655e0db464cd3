"""Features in the frame of each edge."""

import torch
from torch import Tensor

from ..backends.constants import Device
from ..ops.frames import Turning
from ..space import Space, SpaceLike, check_features, structure
from ..tables.frames import local_counts, local_group, splits_of
from .base import Layer, check_index, check_range, check_row_count, is_count


class EdgeFrames(Layer):
    """Turns the features of nodes into the frame of each edge, and back.

    In its own frame, a bond points along z, and only the rotations about that axis remain, with the mirrors that hold
    it if the space has reflections. So any layers on ``local_space`` between :meth:`gather` and :meth:`scatter` make an
    equivariant convolution. With :class:`EquivariantLinear`, that is the SO(2) convolution of eSCN, and it holds the
    same maps as a :class:`Convolution` with all harmonics. Calling the layer is the same as :meth:`gather`, and it has
    no parameters.

    The frame's other two axes are arbitrary, and jump where a bond crosses the plane z = 0. That shows in no result or
    derivative, provided that both methods get the same bonds, and the layers between them are equivariant. A bond no
    longer than 10⁻¹² counts as one along z, and has a gradient of zero. Its message is finite, but not equivariant.

    ``local_space`` has the group ``"Cinfv"`` under O(3) and ``"Cinf"`` under SO(3), and the layout of ``space``. It has
    one term for each irrep: ``{m0}``, ``{m1}`` and so on, where m is called the *order*. A term's channels run over the
    copies of each irrep of ``space`` in turn, as :attr:`Decomposition.paths` lists them. Their components are those of
    the real harmonics about z, with cos mφ before sin mφ. Under O(3), a pseudo-tensor has the sine and then minus the
    cosine.

    Args:
        space: The space of the nodes' features, under O(3) or SO(3).
        max_order: The highest order m that is kept. By default, all are, and nothing is lost.

    Shape:
        - See :meth:`gather` and :meth:`scatter`.

    Examples:
        >>> from eqlayers import EquivariantLinear
        >>> frames = EdgeFrames("8x0e + 8x1o + 8x2e", max_order=1)
        >>> frames.local_space
        Space('24x{m0} + 16x{m1}', group='Cinfv')
        >>> linear = EquivariantLinear(frames.local_space, frames.local_space)
        >>> x, bonds, (source, target) = torch.randn(4, 72), torch.randn(9, 3), torch.randint(4, (2, 9))
        >>> frames.scatter(linear(frames.gather(x, bonds, source)), bonds, target, 4).shape
        torch.Size([4, 72])
    """

    def __init__(
        self, space: SpaceLike, max_order: int | None = None, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        space, dtype = Space(space), dtype or torch.get_default_dtype()
        if space.group not in ("O3", "SO3"):
            raise ValueError(f"EdgeFrames turns a bond in any direction, so it needs O3 or SO3; got {space.group}")
        if max_order is not None and not is_count(max_order, 0):
            raise ValueError(f"max_order is a whole number from 0, or None for all orders; got {max_order!r}")
        inside = structure(space)
        inside.check(dtype)
        super().__init__(device, dtype)
        self.space, self.max_order = space, None if max_order is None else int(max_order)
        counts = local_counts(splits_of(inside, self.max_order))
        spec = " + ".join(f"{count}x{{{irrep.name}}}" for irrep, count in counts.items())
        self.local_space = Space(spec, group=local_group(inside.group).name, layout=space.layout)
        self._make_tables()

    def _build(self, device: Device, dtype: torch.dtype) -> None:
        self._turning = Turning(structure(self.space), structure(self.local_space), self.max_order, device, dtype)

    def extra_repr(self) -> str:
        return f"{self.space}{'' if self.max_order is None else f', max_order={self.max_order}'}"

    def forward(self, x: Tensor, bonds: Tensor, index: Tensor, factors: Tensor | None = None) -> Tensor:
        return self.gather(x, bonds, index, factors)

    def gather(self, x: Tensor, bonds: Tensor, index: Tensor, factors: Tensor | None = None) -> Tensor:
        """Returns, for each edge, the features of one node in that edge's frame.

        Args:
            x: The nodes' features.
            bonds: Each edge's vector. Only its direction counts.
            index: Each edge's node, such as its source. It may also be a whole ``edge_index``. The result then has the
                features of both ends side by side, and its space is ``local_space + local_space``.
            factors: A number for each channel of the result, such as a radial filter, or one for all of them. This is
                the same as a call of :meth:`Space.scale` on the result, but stores nothing more for each edge.

        Shape:
            - Inputs: ``(nodes, space.dim)``, ``(edges, 3)``, and ``(edges,)`` or ``(2, edges)``
            - factors: ``(edges, local_space.channels)`` or ``(edges, 1)``. Both ends have twice the channels.
            - Output: ``(edges, local_space.dim)``, or twice as wide with both ends

        Examples:
            >>> x, bonds = torch.tensor([[3.0, 0.0, 4.0]]), torch.tensor([[6.0, 0.0, 8.0]])
            >>> EdgeFrames("T1").gather(x, bonds, torch.tensor([0])).round().abs().tolist()
            [[5.0, 0.0, 0.0]]
        """
        check_features(x, self.space)
        if x.ndim != 2:
            raise ValueError(f"expected x (nodes, {self.space.dim}), got shape {tuple(x.shape)}")
        axes = (2,) if isinstance(index, Tensor) and index.ndim == 2 else ()
        index, ends = _checked_index(bonds, index, x.shape[0], *axes), 1 + len(axes)
        x, bonds, given = self._floating(x), self._floating(bonds), self._factors(factors, bonds, ends)
        if ends == 1:
            return self._turning.gather(x, bonds, given, index, ends)
        h = self._turning.gather(x, bonds, given, index.T.flatten(), ends)
        return h.reshape(bonds.shape[0], ends * self.local_space.dim)

    def scatter(self, h: Tensor, bonds: Tensor, index: Tensor, nodes: int, factors: Tensor | None = None) -> Tensor:
        """Turns each edge's features back, and returns their sum at each node. It is the transpose of :meth:`gather`.

        Args:
            h: The edges' features, each in its own frame.
            bonds: The vectors that :meth:`gather` got.
            index: Each edge's node, such as its target.
            nodes: The number of rows of the result.
            factors: A number by which each channel of ``h`` is multiplied first, such as an attention's weight, or one
                for all of them, such as a cutoff function.

        Shape:
            - Inputs: ``(edges, local_space.dim)``, ``(edges, 3)`` and ``(edges,)``
            - factors: ``(edges, local_space.channels)`` or ``(edges, 1)``
            - Output: ``(nodes, space.dim)``

        Examples:
            >>> h, bonds = torch.tensor([[5.0, 0.0, 0.0]]), torch.tensor([[6.0, 0.0, 8.0]])
            >>> EdgeFrames("T1").scatter(h, bonds, torch.tensor([1]), 2).round().abs().tolist()
            [[0.0, 0.0, 0.0], [3.0, 0.0, 4.0]]
        """
        check_features(h, self.local_space)
        check_row_count("nodes", nodes)
        index = _checked_index(bonds, index, nodes)
        if h.shape[:-1] != bonds.shape[:1]:
            raise ValueError(f"expected a row of h for each of the {len(bonds)} bonds, got shape {tuple(h.shape)}")
        given = self._factors(factors, bonds, 1)
        return self._turning.scatter(self._floating(h), self._floating(bonds), given, index, index.new_zeros(nodes))

    def _factors(self, factors: Tensor | None, bonds: Tensor, ends: int) -> list[Tensor]:
        """With a row for each end of each edge."""
        if factors is None:
            return []
        edges, channels = bonds.shape[0], self.local_space.channels
        if not isinstance(factors, Tensor):
            raise TypeError(f"the factors are a torch.Tensor, got {type(factors).__name__}")
        if factors.shape != (edges, 1) and factors.shape != (edges, ends * channels):  # torch 2.6 miscompiles `in`
            raise ValueError(
                f"expected factors ({edges}, {ends * channels}) for the channels of {self.local_space}"
                f"{' at both ends' * (ends - 1)}, or ({edges}, 1); got shape {tuple(factors.shape)}"
            )
        width = 1 if factors.shape[1] == 1 else channels
        return [self._floating(factors).expand(edges, ends * width).reshape(edges * ends, width)]


def _checked_index(bonds: Tensor, index: Tensor, nodes: int, *axes: int) -> Tensor:
    if not isinstance(bonds, Tensor) or bonds.is_complex():
        raise TypeError(f"bonds is a real tensor (edges, 3), got {getattr(bonds, 'dtype', type(bonds).__name__)}")
    if bonds.ndim != 2 or bonds.shape[1] != 3:
        raise ValueError(f"expected bonds (edges, 3), got shape {tuple(bonds.shape)}")
    index = check_index("index", index, (*axes, bonds.shape[0]))
    check_range("index", index, nodes, "nodes")
    return index
