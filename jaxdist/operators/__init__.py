"""What models share: circuits, tree maps, sparse forms and the data they are fitted to."""
