"""Whether a number of electrons and a spin are possible."""

from dmet_mpi.errors import InputError


def split_electrons(
    electrons: int, spin: int, norb: int | None, keys: tuple[str, str]
) -> tuple[int, int]:
    """(N_alpha, N_beta). `keys` names what sets the number and what sets the spin."""
    count_key, spin_key = keys
    if electrons < 1:
        raise InputError(f"{count_key}: leaves {electrons} electrons; at least one is needed")
    if norb is not None and electrons > 2 * norb:
        raise InputError(
            f"{count_key}: gives {electrons} electrons, but {norb} orbitals hold only {2 * norb}"
        )
    if (electrons - spin) % 2:
        parity = "odd" if electrons % 2 else "even"
        raise InputError(
            f"{spin_key}: {spin} is impossible with {electrons} electrons; it is N_alpha - N_beta, "
            f"so make it {parity} or change {count_key}"
        )
    most = electrons if norb is None else min(electrons, 2 * norb - electrons)
    if abs(spin) > most:
        raise InputError(
            f"{spin_key}: {spin} is impossible; {electrons} electrons in these orbitals "
            f"allow at most {most}"
        )
    return (electrons + spin) // 2, (electrons - spin) // 2
