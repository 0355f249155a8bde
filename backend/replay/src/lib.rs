//! Drives the engine from a trace in virtual time.
