"""The largest problems that are taken on. They lie well above any real use."""

from typing import Any

from .arguments import whole

LARGEST = {
    "steps": 1_000_000,
    "coordinates": 5_000,
    "routes": 5_000,
    "noises": 10_000,
    "periods of lead time": 1_000,
    "outcomes": 10_000_000_000,
    "paths": 1_000_000_000,
    "units of a network": 100_000,
}


def limited(name: str, value: Any, kind: str, least: int = 1) -> int:
    """A whole number of things of that `kind`."""
    if (count := whole(name, value, least)) > LARGEST[kind]:
        raise ValueError(f"{name} is {count:,}, and the limit is {LARGEST[kind]:,} {kind}")
    return count
