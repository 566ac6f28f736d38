"""Pickling what holds lambdas, so that it can be sent to any worker pool."""

import pickle
from copy import deepcopy
from typing import Any


class Portable(dict[str, Any]):
    """Fields that go through cloudpickle, whichever pickler is asked."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        import cloudpickle

        try:
            return pickle.loads, (cloudpickle.dumps(dict(self)),)
        except (pickle.PicklingError, TypeError):
            # A script's function with an open file among its globals can still go by name.
            return dict, (dict(self),)

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        return deepcopy(dict(self), memo)
