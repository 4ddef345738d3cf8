"""What `letkf covariance` and `letkf train` share: series of states, and the files they write."""
