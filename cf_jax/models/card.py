"""The earlier names of `config.py`."""

from cf_jax.models.config import CONFIG_FILE as CARD_FILE
from cf_jax.models.config import FORMAT, model_folder, read_card
from cf_jax.models.config import Config as Card

__all__ = ["CARD_FILE", "FORMAT", "Card", "model_folder", "read_card"]
