"""The carriers rho and divergences phi."""

from gelmodels.discrepancies.base import Discrepancy, JointCarrier, check_carrier
from gelmodels.discrepancies.cressie_read import CressieRead
from gelmodels.discrepancies.divergence import Jeffreys
from gelmodels.discrepancies.tilted import Tilted
from gelmodels.exceptions import listing

NAMED: dict[str, Discrepancy] = {
    "el": CressieRead(-1),
    "et": CressieRead(0),
    "euclidean": CressieRead(1),
    "cue": CressieRead(1),
    "hellinger": CressieRead(-0.5),
    "etel": Tilted("ETEL", -1),
    "ethd": Tilted("ETHD", -0.5),
    "jeffreys": Jeffreys(),
}


def as_discrepancy(choice: str | Discrepancy) -> Discrepancy:
    """Look up a discrepancy by name, or check one that the user wrote."""
    if isinstance(choice, str) and choice.lower() in NAMED:
        return NAMED[choice.lower()]
    if not isinstance(choice, Discrepancy):
        raise ValueError(
            f"discrepancy must be one of {listing(NAMED)}, or an instance of CressieRead, "
            f"Taylor, FDivergence or a subclass of Discrepancy; got {choice!r}."
        )
    if not isinstance(choice, JointCarrier):
        check_carrier(choice)
    return choice


def is_euclidean(discrepancy: Discrepancy) -> bool:
    """Tell whether the inner problem has the Euclidean closed form."""
    return isinstance(discrepancy, CressieRead) and discrepancy.gamma == 1
