"""What a user writes: the model, its totals and the ready constraints."""
