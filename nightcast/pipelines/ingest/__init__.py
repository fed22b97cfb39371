"""From files as people have them to a panel on one time grid."""
