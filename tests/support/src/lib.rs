//! Servers, clients and guests for end-to-end tests.
