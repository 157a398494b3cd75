"""MC-PDFT: how its J depends on the state, the grid and the functional, and what it costs.

python benchmarks/mcpdft_trial.py states | larger | sizes
"""

import resource
import sys
import time
import warnings

import numpy as np
from active_space_speed import CORE_POTENTIALS, ionic_guess, oxo_dimer
from pyscf import gto

import tn_cluster as tnc

WAVENUMBERS = 219474.6313632


def cpu_seconds():
    """With those of block2's child processes."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(function, *args, **options):
    start = cpu_seconds()
    return function(*args, **options), cpu_seconds() - start


def iron_dimer(labels):
    mf = oxo_dimer("lanl2dz", ecp=CORE_POTENTIALS).UHF()
    return tnc.active_space(mf.run(ionic_guess(mf.mol)), labels)


def show_ladder(ham, **options):
    """Print J of the ladder, of its states' ⟨H⟩, and of tPBE on those states."""
    ladder, ladder_seconds = timed(tnc.spin_ladder, ham, **options)
    result, seconds = timed(tnc.mcpdft, ladder)
    spins = np.array(ladder.spins) / 2
    of_states = -WAVENUMBERS * np.polyfit(spins * (spins + 1), result.e_wavefunctions, 1)[0]
    (coupling,), (on_top,) = ladder.couplings.values(), result.couplings.values()
    missing = 1e3 * (result.e_wavefunction - ladder.energy)
    print(
        f"{options}: J {coupling:.2f} ({ladder_seconds:.1f} s), of <H> {of_states:.2f}, of tPBE "
        f"{on_top:.2f} ({seconds:.1f} s); the singlet's <H> is {missing:.4f} mEh high",
        flush=True,
    )
    return ladder


def states():
    ham = iron_dimer(["Fe 3d", "O 2p"])
    for method in ("pt2", "cepa"):
        show_ladder(ham, method=method)
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-7):
        ladder = show_ladder(ham, tolerance=tolerance)
    ladder = tnc.spin_ladder(ham, spins=[0, 10])
    for options in [{"grids_level": level} for level in (1, 3, 5)] + [
        {"functional": name} for name in ("ftPBE", "tPBE0")
    ]:
        print(options, tnc.mcpdft(ladder, **options).couplings, flush=True)


def larger():
    ham = iron_dimer(["Fe 3d", "O 2p", "O 3p"])
    for tolerance in (1e-3, 1e-4, 1e-5):
        show_ladder(ham, tolerance=tolerance, spins=[0, 10])


def sizes():
    for basis in ("cc-pvdz", "cc-pvtz"):
        mf = gto.M(atom="N 0 0 0; N 0 0 1.1", basis=basis, symmetry="D2h", verbose=0).RHF().run()
        mc = mf.CASSCF(8, 10).run()
        state = tnc.cmf(tnc.Hamiltonian.from_pyscf(mc), [range(8)])
        seconds = {
            "mcpdft": timed(tnc.mcpdft, state)[1],
            "mrpt": timed(tnc.mrpt, mc, frozen=2, variant="nevpt", bond_dim=200)[1],
            "mrci": timed(tnc.mrci, mc, frozen=2, bond_dim=200)[1],
        }
        print(f"N2, {basis}:", {name: round(value, 1) for name, value in seconds.items()})
    mol = gto.M(atom=tnc.honeycomb("triphenylene"), basis="sto-3g", verbose=0)
    state, solver_seconds = timed(tnc.tpsci, tnc.pi_space(tnc.fitted_scf(mol, "weigend")))
    _, seconds = timed(tnc.mcpdft, state)
    print(f"Triphenylene, {state.dim} states: tpsci {solver_seconds:.1f}, mcpdft {seconds:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    {"states": states, "larger": larger, "sizes": sizes}[sys.argv[1]]()
