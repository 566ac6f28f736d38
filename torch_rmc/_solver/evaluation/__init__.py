"""What a policy is worth: it takes a policy and gives figures."""
