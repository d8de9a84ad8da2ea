"""The Zarr store: its files, arrays, manifest, receipts and claim."""
