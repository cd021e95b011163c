"""Level 1C: from sensor geometry to a map grid."""
