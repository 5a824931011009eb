"""The constraint forces of a simulated mechanism, which `wlcp_jax.mjx` puts in the place of MuJoCo's."""
