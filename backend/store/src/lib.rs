//! The disk image and RAM pages behind the engine.
