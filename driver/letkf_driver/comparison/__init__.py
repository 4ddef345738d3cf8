"""The comparison methods of `letkf_mpi.baselines`, in the cycling loop."""
