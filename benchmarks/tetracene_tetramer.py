"""The lowest 31 roots of four tetracenes, (40e, 40o), against the published ones.

    python benchmarks/tetracene_tetramer.py tetracene4.npz [--call grown] [--cmf cmf.h5]

The file holds `ecore`, `h1` and `eri`, with each run of ten orbitals on one monomer. The published
excitation energies are the Mayhall group's TPSCI+PT2 with 150 states for each electron count, from
`tt_tucker_clip_ev.csv` in github.com/nmayhall-vt/FermiCG-data (MIT licence), at threshold 4e-4.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from common import machine, peak_bytes, print_table

import tn_cluster as tnc

EV = 27.211386246

PUBLISHED = [
    0.0, 1.8092, 1.8308, 1.8449, 1.8581, 3.6240, 3.6353, 3.6373, 3.6422, 3.6428, 3.6437,
    3.6554, 3.6556, 3.6660, 3.6728, 3.6803, 3.6868, 3.6875, 3.6881, 3.6910, 3.6993,
    3.7007, 3.7071, 3.7984, 3.8776, 3.8946, 3.9115, 3.9116, 3.9195, 3.9239, 3.9446,
]  # fmt: skip

CALLS = {
    "spectrum": lambda ref: tnc.spectrum(ref, 31, max_states=150),
    "tpsci": lambda ref: tnc.tpsci(ref, nroots=31, max_states=150),
    "grown": lambda ref: tnc.spectrum(ref, 31),
}


def mean_field(path: Path) -> tnc.CMFResult:
    data = np.load(path)
    ham = tnc.Hamiltonian(data["h1"], data["eri"], float(data["ecore"]), nelec=40)
    return tnc.cmf(ham, np.arange(40).reshape(4, 10), [(5, 5)] * 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("integrals", type=Path)
    parser.add_argument("--call", choices=CALLS, default="spectrum")
    parser.add_argument("--cmf", type=Path, help="keep the mean field here, or read it from here")
    parser.add_argument("--save", type=Path, help="keep the result here")
    arguments = parser.parse_args()

    start = time.process_time()
    if arguments.cmf and arguments.cmf.exists():
        ref = tnc.load(arguments.cmf)
    else:
        ref = mean_field(arguments.integrals)
        if arguments.cmf:
            tnc.save(arguments.cmf, ref)
    middle = time.process_time()
    result = CALLS[arguments.call](ref)
    end = time.process_time()
    peak = peak_bytes()
    if arguments.save:
        tnc.save(arguments.save, result)

    table = result.roots()
    gaps = EV * (result.energies - result.energy)
    shifts = 1e3 * (gaps - PUBLISHED)
    columns = zip(result.spins, table["character"], gaps, PUBLISHED, shifts, strict=True)
    print_table(
        ["Root", "2S", "Character", "eV", "Published", "Difference / meV"],
        (
            [root, spin, character, f"{gap:.4f}", f"{published:.4f}", f"{shift:z.1f}"]
            for root, (spin, character, gap, published, shift) in enumerate(columns)
        ),
    )
    print(f"\nLowest root {result.energy:.6f} Eh, converged {result.converged}")
    print(f"Largest difference {np.abs(shifts).max():.1f} meV")
    print(f"Largest estimated error {1e3 * EV * result.errors.max():.1f} meV")
    print(f"CPU seconds: cMF {middle - start:.0f}, roots {end - middle:.0f}; {peak / 1e9:.1f} GB")
    print(machine())


if __name__ == "__main__":
    main()
