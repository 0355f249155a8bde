//! The NVCache file: its format, recovery and I/O.
