"""Running jobs: tiles and retries, threads, devices, Dask and stores."""
