"""Real hardware: sound cards, serial boards and Lab Streaming Layer streams."""
