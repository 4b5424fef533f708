//! What an operator does through a gateway: pairing, commands and fan-out.
