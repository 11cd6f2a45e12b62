"""What `ftbi serve` answers: floors on its public address, and the rest on its admin address."""
