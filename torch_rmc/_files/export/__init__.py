"""From a rule to a file that runs without this package."""
