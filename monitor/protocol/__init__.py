"""Events, frames and requests: their types and encoding, with no sockets."""
