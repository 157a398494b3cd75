"""Near-exact electronic energies and wavefunctions as quimb tensor networks.

The names listed here are the public interface. Each is imported when it is first used, so
`import tn_cluster` loads no library.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tn_cluster import former_paths

if TYPE_CHECKING:  # For editors, type checkers and the manual. A test holds it to `_EXPORTS`.
    from tn_cluster import ops as ops
    from tn_cluster.analysis.comparison import Comparison as Comparison
    from tn_cluster.analysis.comparison import compare as compare
    from tn_cluster.analysis.entanglement import Entanglement as Entanglement
    from tn_cluster.analysis.entanglement import entanglement as entanglement
    from tn_cluster.analysis.extrapolation import extrapolate as extrapolate
    from tn_cluster.analysis.over_aos import ao_rdm1s as ao_rdm1s
    from tn_cluster.analysis.over_aos import natural_orbitals as natural_orbitals
    from tn_cluster.analysis.over_aos import to_molden as to_molden
    from tn_cluster.determinants.result import SRCASResult as SRCASResult
    from tn_cluster.determinants.srcas import srcas as srcas
    from tn_cluster.determinants.tracking import track_coefficients as track_coefficients
    from tn_cluster.hamiltonian import Hamiltonian as Hamiltonian
    from tn_cluster.hamiltonian import hubbard as hubbard
    from tn_cluster.hamiltonian.frame import Orbitals as Orbitals
    from tn_cluster.hamiltonian.pyscf.fitted_scf import fitted_scf as fitted_scf
    from tn_cluster.hamiltonian.xyz import read_molecule as read_molecule
    from tn_cluster.hamiltonian.xyz import read_xyz as read_xyz
    from tn_cluster.increments.cluster_mbe import cluster_mbe as cluster_mbe
    from tn_cluster.increments.result import ClusterMBEResult as ClusterMBEResult
    from tn_cluster.interfaces.pyscf.lasscf import LASSCFResult as LASSCFResult
    from tn_cluster.interfaces.pyscf.lasscf import lasscf as lasscf
    from tn_cluster.interfaces.pyscf.solver import FCISolver as FCISolver
    from tn_cluster.interfaces.saving import load as load
    from tn_cluster.interfaces.saving import save as save
    from tn_cluster.interfaces.scan import Scan as Scan
    from tn_cluster.interfaces.scan import scan as scan
    from tn_cluster.ladder.ladder import spin_ladder as spin_ladder
    from tn_cluster.ladder.result import ExchangeCouplings as ExchangeCouplings
    from tn_cluster.ladder.result import SpinLadder as SpinLadder
    from tn_cluster.mbe.mbe import mbe_fci as mbe_fci
    from tn_cluster.mbe.result import MBEResult as MBEResult
    from tn_cluster.mps.block2.from_user import from_block2 as from_block2
    from tn_cluster.mps.dmrg import dmrg as dmrg
    from tn_cluster.mps.multireference.mrci import mrci as mrci
    from tn_cluster.mps.multireference.mrpt import mrpt as mrpt
    from tn_cluster.mps.multireference.result import MRCIResult as MRCIResult
    from tn_cluster.mps.multireference.result import MRPTResult as MRPTResult
    from tn_cluster.mps.result import DMRGResult as DMRGResult
    from tn_cluster.mps.site_basis import site_basis as site_basis
    from tn_cluster.network.block_sparse.networks import SymmrayState as SymmrayState
    from tn_cluster.network.convert import Converted as Converted
    from tn_cluster.network.convert import product_state as product_state
    from tn_cluster.network.convert import rotate as rotate
    from tn_cluster.network.convert import to_mps as to_mps
    from tn_cluster.network.convert import to_tps as to_tps
    from tn_cluster.network.measure.amplitudes import amplitudes as amplitudes
    from tn_cluster.network.measure.observables import expectation as expectation
    from tn_cluster.network.measure.observables import fidelity as fidelity
    from tn_cluster.network.measure.observables import overlap as overlap
    from tn_cluster.network.measure.observables import rdm1 as rdm1
    from tn_cluster.network.measure.observables import rdm2 as rdm2
    from tn_cluster.network.measure.observables import spin_square as spin_square
    from tn_cluster.network.measure.observables import to_fci as to_fci
    from tn_cluster.network.operators.bases import SiteBasis as SiteBasis
    from tn_cluster.network.operators.cluster_tensors import ClusterTensor as ClusterTensor
    from tn_cluster.network.operators.fermion import FermionOperator as FermionOperator
    from tn_cluster.network.operators.mpo import build_mpo as build_mpo
    from tn_cluster.network.operators.quimb_mpo.electronic_mpo import ElectronicMPO as ElectronicMPO
    from tn_cluster.network.states.mps import MPSState as MPSState
    from tn_cluster.network.states.tucker import TuckerState as TuckerState
    from tn_cluster.orbitals import active_space as active_space
    from tn_cluster.orbitals import pi_space as pi_space
    from tn_cluster.orbitals.clustering import bond_clusters as bond_clusters
    from tn_cluster.orbitals.clustering import find_clusters as find_clusters
    from tn_cluster.orbitals.clustering import fragment_clusters as fragment_clusters
    from tn_cluster.orbitals.clusters import Clusters as Clusters
    from tn_cluster.orbitals.honeycomb import honeycomb as honeycomb
    from tn_cluster.pdft.mcpdft import mcpdft as mcpdft
    from tn_cluster.pdft.result import MCPDFTResult as MCPDFTResult
    from tn_cluster.runtime.errors import ConvergenceWarning as ConvergenceWarning
    from tn_cluster.runtime.errors import InputError as InputError
    from tn_cluster.runtime.errors import MemoryBudgetError as MemoryBudgetError
    from tn_cluster.runtime.errors import SolverError as SolverError
    from tn_cluster.runtime.results.fit import Extrapolation as Extrapolation
    from tn_cluster.runtime.results.labels import Irrep as Irrep
    from tn_cluster.runtime.results.progress import Step as Step
    from tn_cluster.runtime.results.result import Result as Result
    from tn_cluster.runtime.results.table import Table as Table
    from tn_cluster.tps.aggregate.result import Spectrum as Spectrum
    from tn_cluster.tps.aggregate.spectrum import spectrum as spectrum
    from tn_cluster.tps.cepa.cepa import cepa as cepa
    from tn_cluster.tps.cepa.result import CEPAResult as CEPAResult
    from tn_cluster.tps.cmf.cmf import cmf as cmf
    from tn_cluster.tps.cmf.result import CMFResult as CMFResult
    from tn_cluster.tps.pt2.pt2 import PT2Result as PT2Result
    from tn_cluster.tps.pt2.pt2 import tps_pt2 as tps_pt2
    from tn_cluster.tps.tpsci.result import TPSCIResult as TPSCIResult
    from tn_cluster.tps.tpsci.tpsci import tpsci as tpsci

__version__ = "0.1.0"

former_paths.install()

_EXPORTS = {
    "analysis.comparison": ["Comparison", "compare"],
    "analysis.entanglement": ["Entanglement", "entanglement"],
    "analysis.extrapolation": ["extrapolate"],
    "analysis.over_aos": ["ao_rdm1s", "natural_orbitals", "to_molden"],
    "determinants.result": ["SRCASResult"],
    "determinants.srcas": ["srcas"],
    "determinants.tracking": ["track_coefficients"],
    "hamiltonian": ["Hamiltonian", "hubbard"],
    "hamiltonian.frame": ["Orbitals"],
    "hamiltonian.pyscf.fitted_scf": ["fitted_scf"],
    "hamiltonian.xyz": ["read_molecule", "read_xyz"],
    "increments.cluster_mbe": ["cluster_mbe"],
    "increments.result": ["ClusterMBEResult"],
    "interfaces.pyscf.lasscf": ["LASSCFResult", "lasscf"],
    "interfaces.pyscf.solver": ["FCISolver"],
    "interfaces.saving": ["load", "save"],
    "interfaces.scan": ["Scan", "scan"],
    "ladder.ladder": ["spin_ladder"],
    "ladder.result": ["ExchangeCouplings", "SpinLadder"],
    "mbe.mbe": ["mbe_fci"],
    "mbe.result": ["MBEResult"],
    "mps.block2.from_user": ["from_block2"],
    "mps.dmrg": ["dmrg"],
    "mps.multireference.mrci": ["mrci"],
    "mps.multireference.mrpt": ["mrpt"],
    "mps.multireference.result": ["MRCIResult", "MRPTResult"],
    "mps.result": ["DMRGResult"],
    "mps.site_basis": ["site_basis"],
    "network.block_sparse.networks": ["SymmrayState"],
    "network.convert": ["Converted", "product_state", "rotate", "to_mps", "to_tps"],
    "network.measure.amplitudes": ["amplitudes"],
    "network.measure.observables": [
        "expectation",
        "fidelity",
        "overlap",
        "rdm1",
        "rdm2",
        "spin_square",
        "to_fci",
    ],
    "network.operators.bases": ["SiteBasis"],
    "network.operators.quimb_mpo.electronic_mpo": ["ElectronicMPO"],
    "network.operators.cluster_tensors": ["ClusterTensor"],
    "network.operators.fermion": ["FermionOperator"],
    "network.operators.mpo": ["build_mpo"],
    "network.states.mps": ["MPSState"],
    "network.states.tucker": ["TuckerState"],
    "orbitals": ["active_space", "pi_space"],
    "orbitals.clustering": ["bond_clusters", "find_clusters", "fragment_clusters"],
    "orbitals.clusters": ["Clusters"],
    "orbitals.honeycomb": ["honeycomb"],
    "pdft.mcpdft": ["mcpdft"],
    "pdft.result": ["MCPDFTResult"],
    "runtime.errors": ["ConvergenceWarning", "InputError", "MemoryBudgetError", "SolverError"],
    "runtime.results.fit": ["Extrapolation"],
    "runtime.results.labels": ["Irrep"],
    "runtime.results.progress": ["Step"],
    "runtime.results.result": ["Result"],
    "runtime.results.table": ["Table"],
    "tps.aggregate.result": ["Spectrum"],
    "tps.aggregate.spectrum": ["spectrum"],
    "tps.cepa.cepa": ["cepa"],
    "tps.cepa.result": ["CEPAResult"],
    "tps.cmf.cmf": ["cmf"],
    "tps.cmf.result": ["CMFResult"],
    "tps.pt2.pt2": ["PT2Result", "tps_pt2"],
    "tps.tpsci.result": ["TPSCIResult"],
    "tps.tpsci.tpsci": ["tpsci"],
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted([*_MODULE_OF, "ops"])

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> object:
        if name == "ops":
            return import_module(f"{__name__}.ops")
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = import_module(f"{__name__}.{_MODULE_OF[name]}")
        value = globals()[name] = getattr(module, name)
        return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
