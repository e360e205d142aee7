"""The node: entities, transactions, storage and sync. Private: import from `anabranch`."""
