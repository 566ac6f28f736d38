"""Moving paths forward, pricing a policy, and finding what can be reached."""
