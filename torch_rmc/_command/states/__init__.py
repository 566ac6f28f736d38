"""The states file of `act`, as spreadsheets save it. Where it is ambiguous, nothing is guessed."""
