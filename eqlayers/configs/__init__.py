"""Hydra's config groups for ``eqlayers-train``. They are a package so that a wheel carries them."""
