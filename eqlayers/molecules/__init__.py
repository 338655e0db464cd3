"""The application: a Cartesian message-passing network, its training on QM9, and prediction."""

try:
    from .predictor import Predictor, load
except ModuleNotFoundError as error:
    raise ImportError(
        f'eqlayers.molecules needs {error.name}. Install the extra: pip install "eqlayers[molecules]"'
    ) from error

__all__ = ["Predictor", "load"]
