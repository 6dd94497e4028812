"""The file formats of a system: tables, PRAS, PyPSA and RTS-GMLC."""
