//! Builds guests and runs workloads in QEMU.
