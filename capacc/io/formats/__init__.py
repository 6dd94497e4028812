"""The file formats of a system: tables, PRAS and RTS-GMLC."""
