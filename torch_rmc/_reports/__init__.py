"""Words, frames and TensorBoard logs."""
