"""`python -m cf_jax` is `cf-jax`."""

from cf_jax.cli.main import main

raise SystemExit(main())
