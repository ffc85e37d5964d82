"""What was sold: contracts, their flights, rules and caps, and what each still owes."""
