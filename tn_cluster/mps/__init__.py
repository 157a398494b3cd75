"""Matrix product states: DMRG through block2, and sweeps over cluster sites."""
