"""What a run learns: its data, its model, its loss and its reports."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from torch import Tensor, nn

Split = Literal["train", "val", "test"]


class Problem(ABC):
    """Building one reads and checks all its data."""

    sizes: dict[Split, int]  # a problem may have no test split
    reported: Sequence[Split] = ("test",)
    lines: Sequence[str] = ()  # what was found in the data, to print
    batch_size: int
    evaluation_batch_size: int
    error_name: str  # of the error in the log, with its unit
    description: dict[str, Any]  # what a checkpoint holds besides the config and the weights

    @abstractmethod
    def make_model(self) -> nn.Module: ...

    @abstractmethod
    def batch(self, split: Split, items: Sequence[int]) -> Any: ...

    @abstractmethod
    def loss(self, model: nn.Module, batch: Any) -> tuple[Tensor, Tensor]:
        """The loss, and the error to log. Both are means over the items, so that processes can average them."""

    @abstractmethod
    def predict(self, model: nn.Module, batch: Any) -> list[Any]:
        """A prediction for each item, in NumPy."""

    @abstractmethod
    def score(self, split: Split, predictions: list[Any]) -> tuple[float, float]:
        """As :meth:`loss`, for a whole split."""

    @abstractmethod
    def report(self, run_dir: Path | None, predictions: dict[Split, list[Any]]) -> dict[str, Any]:
        """The metrics. With a folder, also write the tables and pictures, and print the result."""
