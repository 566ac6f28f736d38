"""The control problem. Nothing here knows of learning."""
