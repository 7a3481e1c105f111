"""The connectome methods: arrays in, arrays out. Private."""
