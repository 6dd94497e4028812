"""The Zarr store of a baseline's samples."""
