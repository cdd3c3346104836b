"""Fast paths for Gaussian channels with MMSE estimates. The tests hold each to `cf_jax.phy`."""
