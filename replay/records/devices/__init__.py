"""Live devices, connected by Lab Streaming Layer or a serial port."""
