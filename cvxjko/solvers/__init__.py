"""Starting points, the three methods, and the certificate that judges them."""
