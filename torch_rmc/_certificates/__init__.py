"""How much more any policy could earn: a bound where a mesh can give one, else an estimate."""
