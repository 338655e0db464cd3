"""What a run learns: its data, its model, its loss and its reports."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from torch import Tensor, nn

from ..config import Config
from ..data.graph import Graph
from ..model.fit import Fit
from ..model.properties import Model

Split = Literal["train", "val", "test"]
Batch = tuple[Graph, dict[str, Tensor]]  # with its labels, by quantity


class Problem(ABC):
    """Building one reads and checks all its data."""

    config: Config  # with all that was left to the data chosen
    fit: Fit
    sizes: dict[Split, int]  # a problem may have no test split
    reported: Sequence[Split] = ("test",)
    lines: Sequence[str] = ()  # what was found in the data, to print
    batch_size: int
    evaluation_batch_size: int
    error_name: str  # of the error in the log, with its unit
    fingerprints: dict[str, str] | None = None  # of users' files

    def make_model(self) -> nn.Module:
        return Model(self.config.model, self.fit)

    def review_step(self, model: nn.Module, step: int) -> list[str]:
        """What the model shows about the labels after this step. It raises if they are wrong."""
        return []

    def review_end(self, model: nn.Module) -> list[str]:
        """The same for the trained model."""
        return []

    @abstractmethod
    def batch(self, split: Split, items: Sequence[int]) -> Batch: ...

    @abstractmethod
    def loss(self, model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        """The loss, and the error to log. Both are means over the items, so that processes can average them."""

    @abstractmethod
    def predict(self, model: nn.Module, batch: Batch) -> list[Any]:
        """A prediction for each item, in NumPy."""

    @abstractmethod
    def score(self, split: Split, predictions: list[Any]) -> tuple[float, float]:
        """As :meth:`loss`, for a whole split."""

    @abstractmethod
    def report(self, run_dir: Path | None, predictions: dict[Split, list[Any]]) -> dict[str, Any]:
        """The metrics. With a folder, also write the tables and pictures, and print the result."""
