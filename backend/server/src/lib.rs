//! Runs the engine against a real guest in real time.
