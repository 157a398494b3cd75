"""The diagonal shifts of the coupled-pair functionals."""

SHIFTS = ("cepa0", "acpf", "aqcc", "cisd")


def shift_share(variant: str, electrons: int) -> float:
    """Δ / E_c. Few electrons make CI exact, and the averaged shifts then become its own."""
    if variant == "acpf" and electrons > 2:
        return 2 / electrons
    if variant == "aqcc" and electrons > 3:
        return 1 - (electrons - 2) * (electrons - 3) / (electrons * (electrons - 1))
    return 0.0 if variant == "cepa0" else 1.0
