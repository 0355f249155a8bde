//! End-to-end tests: nvcache.
