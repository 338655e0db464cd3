"""The application: message-passing networks, their training on QM9 or on users' files, and prediction."""

try:
    from .prediction.predictor import Predictor, load
except ModuleNotFoundError as error:
    raise ImportError(
        f'eqlayers.molecules needs {error.name}. Install the extra: pip install ".[molecules]" in a clone'
    ) from error

__all__ = ["Predictor", "load"]
