//! The control socket of a running server.
