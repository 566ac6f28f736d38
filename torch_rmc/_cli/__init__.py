"""The `torch-rmc` command."""
