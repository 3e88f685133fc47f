"""Random numbers as SQL. They hash a row's key, so every engine and every read draws the same."""


def uniform(seed: int, key: str = "id") -> str:
    return f"((pmod(xxhash64({key}, {seed}), 1099511627776L) + 0.5D) / 1099511627776D)"


def normal(seed: int) -> str:
    """Box and Muller's transform."""
    return f"(sqrt(-2 * ln({uniform(seed)})) * cos(2 * pi() * {uniform(-seed)}))"
