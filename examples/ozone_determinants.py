"""Ozone's CAS(8e, 9o) read as determinants, at equilibrium and at a transition structure.

The transition structure (O–O 1.211 and 2.407 Å, 51.1° between them) and the analyses are those of
Boguslawski, Marti and Reiher, J. Chem. Phys. 134, 224101. The orbitals here are Hartree–Fock's.
"""

import matplotlib.pyplot as plt
import numpy as np
from pyscf import gto

import tn_cluster as tnc

STRUCTURES = {"equilibrium": (1.272, 1.272, 116.8), "transition structure": (1.211, 2.407, 51.1)}

figure, axes = plt.subplots(2, 4, figsize=(19, 8.5), layout="constrained")
for (name, (short, long, angle)), row in zip(STRUCTURES.items(), axes, strict=True):
    far = long * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle)), 0])
    mol = gto.M(
        atom=[("O", (0, 0, 0)), ("O", (short, 0, 0)), ("O", far)], basis="cc-pvtz", verbose=0
    )
    casci = mol.RHF().newton().run().CASCI(9, 8).run()
    ham = tnc.Hamiltonian.from_pyscf(casci)
    spin = round(casci.fcisolver.spin_square(casci.ci, 9, 8)[1] - 1)

    sweeps = []
    runs = [tnc.dmrg(ham, bond, spin=spin) for bond in (16, 48)]
    runs.append(tnc.dmrg(ham, 156, spin=spin, guess=runs[0], callback=sweeps.append))
    found = tnc.srcas(runs[-1], 1e-7)
    print(f"\n{name}: CASCI {casci.e_tot:.8f}", found.leading(5), found.convergence(), sep="\n\n")
    print(f"\n{tnc.compare(runs)}\n")
    for method in ("metropolis", "direct"):
        print(method, tnc.srcas(runs[-1], 1e-6, com=1e-5, method=method, seed=0))

    followed = tnc.track_coefficients(sweeps, found.strings[:4])
    for table, ax in zip(
        (found.convergence(), found.ranks(), found.distribution(), followed), row, strict=True
    ):
        table.plot(ax).set_title(f"{table.title}\n({name})")
figure.savefig("ozone_determinants.png", dpi=90)
