//! Decides what the drive and its caches do, without I/O or a clock.
