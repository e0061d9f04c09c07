"""Bad values found inside a task, by position. Labels are put on them later."""

from collections.abc import Callable

from hdsign_dask.errors import InputError

_MESSAGES = {
    "nan": "Missing value (NaN) at {where}. Choose nan_policy 'omit' to leave out such samples, "
    "'omit_features' to leave out such features, or 'omit_values' for just those values.",
    "inf": "Infinite value at {where}. Mend or remove it; the log of 0 is a common cause.",
    "overflow": "Overflow at {where}: its squared distance from mu exceeds float64. "
    "Rescale the data, or check for a missing-value code.",
    "underflow": "Underflow at {where}: it differs from mu by less than 1e-145, too little to "
    "square in float64. Rescale the data.",
    "fit": "The fit of the feature scales did not converge for {where}.",
}


class Fault(InputError):
    """A bad value in a slice of the kept dims, at a sample, at a flat feature position, or both."""

    def __init__(self, kind: str, slice_number: int, row: int | None, feature: int | None) -> None:
        super().__init__(kind, slice_number, row, feature)
        self.kind, self.slice_number, self.row, self.feature = kind, slice_number, row, feature

    def worded(self, name: Callable[[int, int | None, int | None], str]) -> str:
        return _MESSAGES[self.kind].format(where=name(self.slice_number, self.row, self.feature))

    def __str__(self) -> str:
        return self.worded(lambda at, row, feature: f"slice {at}, row {row}, column {feature}")
