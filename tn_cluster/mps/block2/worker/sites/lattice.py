"""The sites of a multireference MPS (eq. 2), and MPOs over them."""

from typing import NamedTuple

import block2
from block2 import su2
from pyblock2.driver.core import DMRGDriver

from tn_cluster.mps.block2.blocks import EndBases, StepVectors
from tn_cluster.mps.block2.jobs import ExcitationSpace
from tn_cluster.mps.block2.packed import PackedIntegrals
from tn_cluster.mps.block2.worker import ranks
from tn_cluster.mps.block2.worker.sites.external_site import ExternalSite
from tn_cluster.mps.block2.worker.sites.large_site_basis import large_site, step_vectors_of
from tn_cluster.mps.block2.worker.sites.projector import add_reference_projector
from tn_cluster.mps.block2.worker.sites.storage import OperatorStore
from tn_cluster.mps.block2.worker.sites.third_electron import ThirdElectron

_DELAY_LARGE_SITES = block2.DelayedOpNames(4096 | 8192)
"""LeftBig and RightBig, which have no names in Python."""

_VANISHING_NORM = 1e-20


class LatticeMPO(NamedTuple):
    """An MPO. If it has a term λ P_ref, `set_projector` sets λ."""

    mpo: su2.MPO
    projector: "su2.SparseMatrix | None"

    def set_projector(self, factor: float) -> None:
        assert self.projector is not None
        self.projector.factor = factor


class Lattice:
    """The inactive sites, one site for each active orbital, and the external sites.

    With `large_sites`, each end is a single site. An end of one orbital stays an ordinary site,
    since block2 aborts on a large one.

    Attributes
    ----------
    first_active, first_external, n_sites : int
        Where each kind of site begins, and where they end.
    """

    def __init__(self, driver: DMRGDriver, space: ExcitationSpace, is_on_disk: bool) -> None:
        self._driver = driver
        self._store = OperatorStore(is_on_disk)
        self._space = space
        self._is_inactive_large = space.large_sites and space.inactive > 1
        self._is_external_large = space.large_sites and space.external > 1
        self.has_large_site = self._is_inactive_large or self._is_external_large
        self.first_active = 1 if self._is_inactive_large else space.inactive
        self.first_external = self.first_active + space.active
        self.n_sites = self.first_external + (1 if self._is_external_large else space.external)
        self._inactive_basis: StepVectors | None = None
        self._external_basis: StepVectors | None = None
        self._alive: list[object] = []  # block2's MPOs point into these, and do not own them.

    @property
    def end_bases(self) -> EndBases:
        """The bases of the large sites, once an MPO has been built."""
        return self._inactive_basis, self._external_basis

    @property
    def n_external_states(self) -> int:
        """The size of the large external site, once an MPO has been built. Without one, zero."""
        return sum(map(len, (self._external_basis or {}).values()))

    def is_large(self, site: int) -> bool:
        """Whether a site is one of the two large ones."""
        is_inactive = site == 0 and self._is_inactive_large
        return is_inactive or (site == self.n_sites - 1 and self._is_external_large)

    def mpo(
        self, integrals: PackedIntegrals, *, with_projector: bool, same_state: bool = True
    ) -> LatticeMPO:
        """Build the MPO of `integrals`, and make its sites those of the driver.

        Only with the `same_state` on both sides may block2 get operators by transposing others.
        """
        driver = self._driver
        space = self._space
        rule = su2.RuleQC() if same_state else su2.NoTransposeRule(su2.RuleQC())
        orbsym = block2.VectorUInt8(space.orbsym)
        fcidump = self._fcidump(integrals)

        # 1. The operators of each site.
        inactive_site = self._inactive_site(fcidump, rule)
        external_site = self._external_site(fcidump, rule)
        if self.has_large_site:
            site_operators = su2.HamiltonianQCBigSite(
                driver.vacuum, space.norb, orbsym, fcidump, inactive_site, external_site
            )
        else:
            site_operators = su2.HamiltonianQC(driver.vacuum, space.norb, orbsym, fcidump)
        driver.ghamil = site_operators
        driver.n_sites = site_operators.n_sites

        # 2. The MPO. NC keeps normal operators on the left and complementary ones on the right.
        # The conventional form swaps them in the middle, which only pays on orbital sites.
        is_conventional = not self.has_large_site and not with_projector and self.n_sites > 3
        form = block2.QCTypes.Conventional if is_conventional else block2.QCTypes.NC
        if self.has_large_site:
            site_operators.delayed = _DELAY_LARGE_SITES  # They get placeholders, which we replace.
        mpo = su2.MPOQC(site_operators, form, "HQC")
        if inactive_site is not None:
            self._fill(mpo, 0, inactive_site, None)
        if self._external_basis is not None:
            closed_forms = self._closed_forms(external_site, self._external_basis, integrals)
            self._fill(mpo, self.n_sites - 1, external_site, closed_forms)
        site_operators.delayed = block2.DelayedOpNames.Nothing
        mpo.tf = su2.TensorFunctions(site_operators.opf)

        # 3. One more channel, for P_ref.
        projector = None
        if with_projector:
            projector = add_reference_projector(
                mpo, driver.vacuum, self.first_active, self.first_external
            )

        self._alive += [fcidump, site_operators, mpo]
        intermediates = block2.OpNamesSet((block2.OpNames.R, block2.OpNames.RD))
        simplified = su2.SimplifiedMPO(mpo, rule, True, True, intermediates)
        fcidump.deallocate()  # All that is needed of it is in the operators by now.
        return LatticeMPO(ranks.spread(driver, simplified), projector)

    def _closed_forms(
        self, site: su2.SimplifiedBigSite, basis: StepVectors, integrals: PackedIntegrals
    ) -> ExternalSite:
        space = self._space
        labels = space.orbsym[: -space.external - 1 : -1]

        def creator(p: int) -> su2.CSRSparseMatrix:
            index = block2.SiteIndex((space.norb - 1 - p,), ())
            symbol = su2.OpElement(block2.OpNames.C, index, block2.SU2(1, 1, labels[p]))
            return site.big_site.get_site_op(self.n_sites - 1, symbol)

        third_electron = ThirdElectron(basis, labels, creator) if space.rank == 3 else None
        return ExternalSite(site, basis, integrals, third_electron)

    def _fill(
        self, mpo: su2.MPO, position: int, site: su2.BigSite, closed_forms: ExternalSite | None
    ) -> None:
        """Build a large site's operators that this rank owns, and drop those that vanish.

        The others stay placeholders, as do those that block2 gets by transposing.
        """
        driver = self._driver
        tensor = mpo.tensors[position]
        symbols = list(tensor.ops)
        vanishing = set()

        def install(symbol: su2.OpElement, matrix: su2.SparseMatrix) -> None:
            tensor.ops[symbol] = matrix
            if matrix.factor == 0 or matrix.info.n == 0 or matrix.norm() < _VANISHING_NORM:
                vanishing.add(_name_of(symbol))
            else:
                self._store.keep(matrix)

        source_of = {}
        from_block2 = su2.MapOpExprSpMat()
        for symbol in symbols:
            transposed = site.rule(symbol)
            source_of[symbol] = transposed.op.abs() if transposed else symbol
            if transposed or not ranks.holds(driver, symbol):
                continue
            matrix = closed_forms.build(symbol) if closed_forms else None
            if matrix is None:
                from_block2[symbol] = None
            else:
                install(symbol, matrix)
        site.get_site_ops(position, from_block2)
        for symbol, matrix in from_block2.items():
            install(symbol, matrix)

        if driver.mpi is not None:  # Every rank must have the same terms.
            vanishing = set().union(*ranks.gathered(vanishing))
        dropped = {symbol for symbol in symbols if _name_of(source_of[symbol]) in vanishing}
        for channel, entry in enumerate(tensor.lmat.data):
            if isinstance(entry, su2.OpElement) and entry.abs() in dropped:
                tensor.lmat[channel] = su2.OpExpr()
        for symbol in dropped:
            del tensor.ops[symbol]

    def _fcidump(self, integrals: PackedIntegrals) -> block2.FCIDUMP:
        """block2's own copy of the integrals."""
        space = self._space
        h1 = integrals.h1.ravel().copy()
        eri = integrals.for_block2()
        fcidump = block2.FCIDUMP()
        fcidump.initialize_su2(
            space.norb, space.n_electrons, space.twos, 1, integrals.constant, h1, eri
        )
        fcidump.orb_sym = block2.VectorUInt8([label + 1 for label in space.orbsym])
        return fcidump

    def _inactive_site(self, fcidump: block2.FCIDUMP, rule: su2.Rule) -> "su2.BigSite | None":
        """The large inactive site, or None if those orbitals are ordinary sites."""
        if not self._is_inactive_large:
            return None
        space = self._space
        site = large_site(space.orbsym[: space.inactive], space.rank, fcidump, is_external=False)
        self._inactive_basis = self._inactive_basis or step_vectors_of(site)
        self._alive.append(site)
        return su2.SimplifiedBigSite(site, rule)

    def _external_site(self, fcidump: block2.FCIDUMP, rule: su2.Rule) -> "su2.BigSite | None":
        """The large external site, or None if those orbitals are ordinary sites."""
        if not self._is_external_large:
            return None
        space = self._space
        site = large_site(space.orbsym[-space.external :], space.rank, fcidump, is_external=True)
        self._external_basis = self._external_basis or step_vectors_of(site)
        self._alive.append(site)
        return su2.SimplifiedBigSite(site, rule)


def _name_of(symbol: su2.OpElement) -> str:
    """Text that tells an operator from all others of its site, on any rank."""
    return f"{symbol!r} {symbol.q_label!r}"
