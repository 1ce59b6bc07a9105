"""The choice of how differential equations become steps of one sample."""

from dataclasses import dataclass

from dmpc._checks import unknown_name, whole_number

SCHEMES = ("auto", "euler", "rk4", "implicit")
MAX_STEPS = 1000


@dataclass(frozen=True, kw_only=True)
class Discretisation:
    """How controllers and estimators turn `ode` equations into steps of one sample.

    Parameters
    ----------
    whole : bool
        True integrates the network as one, which couples every agent to all that it can reach. Estimators always do.
    reach : int
        How many links an effect may cross within a sample. With 1, each subsystem is integrated with its neighbours'
        states held, which keeps the coupling graph as sparse as the equations. With 2, the neighbours are integrated
        too and theirs are held, and so on: more accurate, but agents up to `reach` links apart are coupled.
    scheme : {"auto", "euler", "rk4", "implicit"}
        "auto" is the cheaper of "rk4" and "implicit" (for stiff equations) that is accurate. For linear equations
        "auto" and "implicit" are exact, whatever `steps`.
    steps : int, optional
        Steps per sample. By default "euler" takes one, and the others as many as accuracy needs.
    """

    whole: bool = False
    reach: int = 1
    scheme: str = "auto"
    steps: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.whole, bool):
            raise TypeError(f"whole is {self.whole!r}; give True or False.")
        try:
            whole_number(self.reach, "reach")
        except (TypeError, ValueError) as error:
            raise type(error)(f"{error} 1 holds the neighbours over a sample, and whole=True sets no limit.") from None
        if self.whole and self.reach != 1:
            raise ValueError(f"reach={self.reach} limits what whole=True leaves without limit; give one of the two.")
        if self.scheme not in SCHEMES:
            raise unknown_name(self.scheme, SCHEMES, "scheme")
        if self.steps is not None:
            whole_number(self.steps, "steps", most=MAX_STEPS)
