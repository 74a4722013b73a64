"""Integration: diffrax on tiles of members, spread over threads, devices and machines."""
