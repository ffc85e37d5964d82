"""The command line. Heavy libraries load only inside the command that needs them."""
