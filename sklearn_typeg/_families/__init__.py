"""The families: each is one class, with the law of y given a model's linear predictor."""

from .amounts import Delta, Tweedie
from .counts import Binomial, NegativeBinomial, Poisson
from .family import Family
from .normal import Normal
from .rounded import Rounded
from .shares import Beta

FAMILIES: dict[str, type[Family]] = {
    "normal": Normal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
    "count": Rounded,
    "tweedie": Tweedie,
    "delta": Delta,
    "beta": Beta,
}
"""The families, by their value of the argument `family`."""
