"""Moving paths forward, evaluating a policy, and finding what can be reached."""
