"""Methods that use the structure of the grid."""
