"""The sites of a multireference MPS, and the operators on them.

`lattice` lays out the sites and builds the MPO. For that, `large_site_basis` lists the
configurations of the two large sites, `external_site` builds the costly operators between them
(with `third_electron` for MRCISDT), and `projector` adds the projector on the reference space.
`storage` keeps the operators, in memory or on disk.

May import: mps.block2.
"""
